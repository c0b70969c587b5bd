"""The MPC's runs on the accurate plant, cached so that controllers share them."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from audit.brute_force import BruteForce
from audit.mpc import MPC, schemes
from audit.plant import Plant, Run

STEPS, MOST_STEPS = 80, 240
SETTLED = 1e-4  # a step's change, as a share of the range: the run may end
STEADY = 1e-5  # the same, as a share of the run's own travel: no more solves are needed
MOST_MISSES = 3  # solves in a row that may fail, while the last plan is followed
RESTART_EVERY = 3  # steps, for one horizon: a warm start alone would stay at its local optimum
DEFECT = 1e-3  # a prediction's error, as a share of the range, that calls for a finer scheme
SOURCES = "expressions", "problem", "plant", "mpc", "brute_force", "mpc_runs"


def digest(*parts: bytes) -> str:
    """Returns a short hash, to name a file of the cache."""
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]


class MpcRuns:
    """The MPC's closed-loop runs. A change to the system or to this code empties their cache."""

    def __init__(self, plant: Plant, cache: Path) -> None:
        self.plant, self.problem = plant, plant.problem
        code = [Path(__file__).with_name(f"{name}.py").read_bytes() for name in SOURCES]
        key = digest(repr(self.problem.spec).encode(), *code)
        self.folder = cache / f"{self.problem.name}-{key}"
        self.folder.mkdir(parents=True, exist_ok=True)
        self.built: list[MPC] = []
        self.schemes = schemes(plant)

    def mpcs(self) -> Iterator[MPC]:
        """From the coarsest scheme to the finest, each built when it is first needed."""
        yield from self.built
        for step in self.schemes:
            self.built.append((BruteForce if self.problem.values else MPC)(self.plant, step))
            yield self.built[-1]

    def run(self, initial_point: np.ndarray) -> Run | str:
        """Returns the run, or why there is none: "infeasible" at once, or "lost" on the way."""
        file = self.folder / f"{digest(initial_point.tobytes())}.npz"
        if not file.exists():
            run, draft = self.simulate(initial_point), file.with_suffix(f".{os.getpid()}.npz")
            if isinstance(run, str):
                np.savez(draft, reason=run)
            else:
                np.savez(draft, x=run.x, u=run.u)
            draft.replace(file)
        with np.load(file) as saved:
            return (
                Run(initial_point, saved["x"], saved["u"]) if "x" in saved else str(saved["reason"])
            )

    def simulate(self, initial_point: np.ndarray) -> Run | str:
        """Plans leave the sampling box, where a scheme may fail and so weaken the MPC."""
        for mpc in self.mpcs():
            if (run := self.attempt(mpc, initial_point)) is not None:
                return run
        raise ValueError(f"no scheme predicts {self.problem.name} from {initial_point.tolist()}")

    def attempt(self, mpc: MPC, initial_point: np.ndarray) -> Run | str | None:
        """Returns None if the scheme is inaccurate in the first plan or in an applied step."""
        problem = self.problem
        first, p, _ = np.split(initial_point, [problem.nx, problem.nx + problem.ng])
        if (plan := mpc.cold(initial_point)) is None:
            return "infeasible"
        if mpc.defect(initial_point, plan, problem.horizon) > DEFECT:
            return None
        x, u = [first], []
        misses = 0
        while True:
            u.append(mpc.first_input(plan))
            x.append(self.plant.accurate(x[-1][None], u[-1][None], p[None])[0])
            if problem.is_lost(x[-1]):
                return "lost"
            path = np.hstack([x[1:] / problem.x_width, u / problem.u_width])
            change = np.abs(np.diff(path[-4:], axis=0)).max() if len(u) > 3 else np.inf
            travel = np.max(np.ptp(x, axis=0) / problem.x_width)
            enough = SETTLED if len(u) >= STEPS else STEADY * travel
            if change <= enough or len(u) == MOST_STEPS:
                padding = max(STEPS - len(u), 0)
                return Run(
                    initial_point, np.array(x + x[-1:] * padding), np.array(u + u[-1:] * padding)
                )
            point = np.concatenate([x[-1], p, u[-1][: len(problem.previous)]])
            guess = mpc.shifted(plan)
            solved = mpc.warm(point, guess) or mpc.cold(point)
            if solved and len(u) % RESTART_EVERY == 0 and len(u) <= problem.horizon:
                solved = mpc.improved(point, solved, turn=len(u) // RESTART_EVERY)
            if solved and mpc.defect(point, solved, 1) > DEFECT:
                return None
            plan, misses = (solved, 0) if solved else (guess, misses + 1)
            if misses > MOST_MISSES:
                return "lost"
