"""Checking a controller against the independent MPC, from random initial states."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from audit.exported import compiled
from audit.mpc_runs import MpcRuns
from audit.plant import Controller, Plant, Run
from audit.problem import Problem
from audit.scores import COST_RATIO, VIOLATION, WORST_COST_RATIO, Comparison, compare, violations

SEED = 73_190_417
SAMPLE_SIZE, FURTHER, ASKED = 60, 2000, 20


@dataclass(frozen=True)
class Findings:
    """What the check of one controller found."""

    sample: list[Comparison]  # from random feasible initial states
    skipped: Counter[str]  # the draws without a run of the MPC, by reason
    further: int  # initial states that the controller ran from without the MPC
    suspects: int  # those of them whose run violated a constraint or diverged
    unsolved: int  # suspects from which the MPC has no run
    asked: list[Comparison]  # suspects from which it has one

    def ratio(self, run: Comparison) -> float:
        least = 1e-3 * np.mean([other.base for other in self.sample])
        return float(1 + run.extra / max(run.base, least))

    @property
    def cost_ratio(self) -> float:
        return 1 + sum(run.extra for run in self.sample) / sum(run.base for run in self.sample)

    @property
    def worst_ratio(self) -> float:
        return max(map(self.ratio, self.sample))

    @property
    def cheaper(self) -> int:
        return sum(self.ratio(run) < 0.99 for run in self.sample)

    @property
    def violating(self) -> int:
        return sum(run.violation > VIOLATION for run in self.sample)

    @property
    def largest_violation(self) -> float:
        return max(run.violation for run in self.sample)

    @property
    def arrived(self) -> int:
        return sum(run.arrived for run in self.sample)

    @property
    def confirmed(self) -> int:
        return sum(run.violation > VIOLATION for run in self.asked)

    @property
    def unasked(self) -> int:
        return self.suspects - self.unsolved - len(self.asked)

    def faults(self) -> list[str]:
        """Returns the ways in which the goal is missed, in the sample or among the suspects."""
        faults = []
        costly = max(self.sample + self.asked, key=self.ratio)
        worst = max(self.sample + self.asked, key=lambda run: run.violation)
        if not self.cost_ratio <= COST_RATIO:
            faults.append(f"the cost ratio is {self.cost_ratio:.4f}")
        if not self.ratio(costly) <= WORST_COST_RATIO:
            point = costly.initial_point.tolist()
            faults.append(f"a cost ratio of {self.ratio(costly):.4g} from {point}")
        if not worst.violation <= VIOLATION:
            point = worst.initial_point.tolist()
            faults.append(f"a violation of {worst.violation:.3g} ({worst.constraint}) from {point}")
        return faults

    def __str__(self) -> str:
        lines = [
            f"{len(self.sample)} initial states, after skipping {self.skipped['infeasible']} "
            f"infeasible ones and {self.skipped['lost']} that the MPC loses",
            f"cost ratio {self.cost_ratio:.4f}, worst {self.worst_ratio:.4f}, "
            f"{self.cheaper} over 1% cheaper than the MPC",
            f"{self.violating} violate a constraint that the MPC satisfies; "
            f"the largest violation is {self.largest_violation:.2g}",
            f"{self.arrived} end where the MPC ends",
            f"{self.suspects} of {self.further} further runs violate a constraint: "
            f"the MPC satisfies it in {self.confirmed} of {len(self.asked)} runs, "
            f"has no run from {self.unsolved}, and was not asked about {self.unasked}",
        ]
        misses = [f"misses the goal: {fault}" for fault in self.faults()]
        return "\n".join(lines + (misses or ["every run that was compared meets the goal"]))


class Audit:
    """The independent check of one system. The MPC's runs are kept in `cache`."""

    def __init__(self, config: Path, system: str, cache: Path) -> None:
        self.problem = Problem(config, system)
        self.plant = Plant(self.problem)
        self.mpc_runs = MpcRuns(self.plant, cache)

    def compiled(self, folder: Path, parametrization: str = "alpha") -> Controller:
        return compiled(self.problem, folder, parametrization)

    def draw(self, stream: int, count: int) -> np.ndarray:
        low, high = self.problem.box
        rng = np.random.default_rng([SEED, stream])
        points = rng.uniform(low, high, (count, len(low)))
        for i, allowed in self.problem.values.items() if self.problem.has_previous else ():
            points[:, i - self.problem.nu] = rng.choice(allowed, count)
        return points

    def run_mpc(self, initial_points: np.ndarray, wanted: int) -> tuple[list[Run], Counter[str]]:
        runs: list[Run] = []
        skipped: Counter[str] = Counter()
        for initial_point in initial_points:
            if len(runs) == wanted:
                break
            if isinstance(run := self.mpc_runs.run(initial_point), str):
                skipped[run] += 1
            else:
                runs.append(run)
        return runs, skipped

    def compare(self, controller: Controller, mpc_runs: list[Run]) -> list[Comparison]:
        if not mpc_runs:
            return []
        initial_points = np.array([run.initial_point for run in mpc_runs])
        steps = max(len(run.u) for run in mpc_runs)
        runs = self.plant.run(controller, initial_points, steps, self.plant.accurate)
        angles = self.problem.angles()
        return [
            compare(self.problem, run.first(len(mpc_run.u)), mpc_run, angles)
            for run, mpc_run in zip(runs, mpc_runs, strict=True)
        ]

    def suspects(self, controller: Controller, count: int, sample: list[Run]) -> np.ndarray:
        """Returns the further initial states whose runs violate a constraint, in order.

        The worst are mostly infeasible, and would hide the rest. So the mildest, the nearest to
        a feasible initial state and the worst take turns.
        """
        initial_points = self.draw(1, count)
        steps = max(len(run.u) for run in sample)
        largest = np.full(count, np.inf)
        for index, run in enumerate(
            self.plant.run(controller, initial_points, steps, self.plant.quick)
        ):
            if np.isfinite(run.x).all():
                largest[index] = violations(self.problem, run).max(initial=0)
        violating = largest > VIOLATION
        initial_points, largest = initial_points[violating], largest[violating]
        gaps = initial_points[:, None] - np.array([run.initial_point for run in sample])
        widths = np.ptp(self.problem.box, axis=0)
        distance = np.linalg.norm(gaps / np.where(widths, widths, 1), axis=2).min(axis=1)
        turns = np.column_stack([np.argsort(key) for key in (largest, distance, -largest)])
        return initial_points[list(dict.fromkeys(turns.ravel()))]

    def check(
        self,
        controller: Controller,
        *,
        sample_size: int = SAMPLE_SIZE,
        further: int = FURTHER,
        asked: int = ASKED,
    ) -> Findings:
        """Compares the controller with the MPC, and searches for constraint violations.

        Both run from `sample_size` initial states, and the controller alone from `further` ones.
        The MPC then runs from `asked` of those whose runs violate a constraint. Infeasible ones do
        not count towards that, up to three times as many.
        """
        sample, skipped = self.run_mpc(self.draw(0, 50 * sample_size), sample_size)
        if not sample or len(sample) < sample_size:
            raise ValueError(f"the MPC ran from only {len(sample)} of {50 * sample_size} points")
        suspects = self.suspects(controller, further, sample)
        answers, unsolved = self.run_mpc(suspects[: 3 * asked], asked)
        return Findings(
            self.compare(controller, sample),
            skipped,
            further,
            len(suspects),
            unsolved.total(),
            self.compare(controller, answers),
        )
