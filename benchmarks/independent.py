"""Checks an exported controller against an MPC and a plant that share no code with the product.

    python benchmarks/independent.py CONFIG SYSTEM CONTROLLER_FOLDER [--parametrization P]

It exits with 1 if the controller misses the default goal. As a module:

    audit = Audit(config, system, cache)
    findings = audit.check(audit.compiled(folder))

Runs are noise-free, and last 80 steps or, up to 240, until the MPC has settled.

Cost ratio: a run's cost J is its stage costs, step weights, soft prices and the terminal cost of
    its last state. The ratio is 1 + sum(J - J_mpc) / sum(J_mpc - floor), where the floor prices
    every step as the cheapest of the MPC's run. That is J / J_mpc for a cost that rests at zero,
    and takes off the resting value otherwise. A run that breaks a limit earns no saving. For one
    start the divisor is at least a thousandth of its mean.
Overstep: what goes beyond the MPC's own, as a share of the limit's size. A soft limit counts where
    the MPC keeps it, and a `last` one at the end of the run.
Arrived: the run ends within 1% of each state's range from the MPC's end, angles up to whole turns,
    and keeps the states' hard bounds throughout.

The MPC is a local solver's. Where the controller is cheaper, the ratio may flatter it, so those
runs are counted. The system must be complete in its file, with no `python` and no history.
"""

import argparse
import os
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"  # before NumPy is loaded

import numpy as np

from audit.exported import compiled
from audit.plant import Controller, Plant, Run
from audit.problem import Problem
from audit.reference import Reference
from audit.scores import OVERSTEP, Comparison, compare, oversteps

COST_RATIO, WORST_COST_RATIO = 1.01, 1.05
SEED = 73_190_417
STARTS, FURTHER, ASKED = 60, 2000, 20
CACHE = Path(__file__).resolve().parents[1] / "results" / "independent"


@dataclass(frozen=True)
class Findings:
    sample: list[Comparison]  # from random feasible starts
    passed_over: Counter[str]  # the draws without a run of the MPC, by reason
    further: int  # starts that the controller ran from alone
    suspects: int  # those that broke a limit or diverged
    excused: int  # suspects from which the MPC has no run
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
    def broken(self) -> int:
        return sum(run.overstep > OVERSTEP for run in self.sample)

    @property
    def overstep(self) -> float:
        return max(run.overstep for run in self.sample)

    @property
    def arrived(self) -> int:
        return sum(run.arrived for run in self.sample)

    @property
    def confirmed(self) -> int:
        return sum(run.overstep > OVERSTEP for run in self.asked)

    @property
    def unasked(self) -> int:
        return self.suspects - self.excused - len(self.asked)

    def faults(self) -> list[str]:
        """How the goal is missed, in the sample or among the suspects."""
        faults = []
        costly = max(self.sample + self.asked, key=self.ratio)
        over = max(self.sample + self.asked, key=lambda run: run.overstep)
        if not self.cost_ratio <= COST_RATIO:
            faults.append(f"the cost ratio is {self.cost_ratio:.4f}")
        if not self.ratio(costly) <= WORST_COST_RATIO:
            faults.append(f"a ratio of {self.ratio(costly):.4g} from {costly.start.tolist()}")
        if not over.overstep <= OVERSTEP:
            faults.append(
                f"an overstep of {over.overstep:.3g} ({over.limit}) from {over.start.tolist()}"
            )
        return faults

    def __str__(self) -> str:
        lines = [
            f"{len(self.sample)} starts, after passing over {self.passed_over['infeasible']} "
            f"infeasible ones and {self.passed_over['lost']} that the MPC loses",
            f"cost ratio {self.cost_ratio:.4f}, worst start {self.worst_ratio:.4f}, "
            f"{self.cheaper} over 1% cheaper than the MPC",
            f"{self.broken} break a limit that the MPC keeps; largest overstep {self.overstep:.2g}",
            f"{self.arrived} end where the MPC ends",
            f"{self.suspects} of {self.further} further starts break a limit: the MPC keeps it in "
            f"{self.confirmed} of {len(self.asked)} runs, has no run from {self.excused}, "
            f"and was not asked about {self.unasked}",
        ]
        misses = [f"misses the goal: {fault}" for fault in self.faults()]
        return "\n".join(lines + (misses or ["no start that the MPC ran from misses the goal"]))


class Audit:
    """One system. The MPC's runs are kept in `cache`, for any controller."""

    def __init__(self, config: Path, system: str, cache: Path) -> None:
        self.problem = Problem(config, system)
        self.plant = Plant(self.problem)
        self.reference = Reference(self.plant, cache)

    def compiled(self, folder: Path, parametrization: str = "alpha") -> Controller:
        return compiled(self.problem, folder, parametrization)

    def draw(self, stream: int, count: int) -> np.ndarray:
        low, high = self.problem.box
        return np.random.default_rng([SEED, stream]).uniform(low, high, (count, len(low)))

    def references(self, starts: np.ndarray, wanted: int) -> tuple[list[Run], Counter[str]]:
        runs: list[Run] = []
        passed_over: Counter[str] = Counter()
        for start in starts:
            if len(runs) == wanted:
                break
            if isinstance(run := self.reference.run(start), str):
                passed_over[run] += 1
            else:
                runs.append(run)
        return runs, passed_over

    def compare(self, controller: Controller, references: list[Run]) -> list[Comparison]:
        if not references:
            return []
        starts, steps = np.array([r.start for r in references]), max(len(r.u) for r in references)
        runs = self.plant.run(controller, starts, steps, self.plant.accurate)
        angles = self.problem.angles()
        return [
            compare(self.problem, run.first(len(reference.u)), reference, angles)
            for run, reference in zip(runs, references, strict=True)
        ]

    def suspects(self, controller: Controller, count: int, sample: list[Run]) -> np.ndarray:
        """The further starts whose runs break a limit, in the order to ask the MPC about them.

        The worst are mostly infeasible, and would hide the rest. So the mildest, the nearest to
        a feasible start and the worst take turns.
        """
        starts, steps = self.draw(1, count), max(len(run.u) for run in sample)
        over = np.array(
            [
                oversteps(self.problem, run).max(initial=0) if np.isfinite(run.x).all() else np.inf
                for run in self.plant.run(controller, starts, steps, self.plant.quick)
            ]
        )
        starts, over = starts[over > OVERSTEP], over[over > OVERSTEP]
        gaps = starts[:, None] - np.array([run.start for run in sample])
        widths = np.ptp(self.problem.box, axis=0)
        distance = np.linalg.norm(gaps / np.where(widths, widths, 1), axis=2).min(axis=1)
        turns = np.column_stack([np.argsort(key) for key in (over, distance, -over)])
        return starts[list(dict.fromkeys(turns.ravel()))]

    def check(
        self,
        controller: Controller,
        starts: int = STARTS,
        further: int = FURTHER,
        asked: int = ASKED,
    ) -> Findings:
        """Infeasible suspects do not count towards `asked`, up to three times as many."""
        sample, passed_over = self.references(self.draw(0, 50 * starts), starts)
        if not sample or len(sample) < starts:
            raise ValueError(f"the MPC ran from only {len(sample)} of {50 * starts} starts")
        suspects = self.suspects(controller, further, sample)
        answers, excused = self.references(suspects[: 3 * asked], asked)
        return Findings(
            self.compare(controller, sample),
            passed_over,
            further,
            len(suspects),
            excused.total(),
            self.compare(controller, answers),
        )


def add_sizes(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--starts", type=int, default=STARTS, help="that the MPC runs from too")
    parser.add_argument("--further", type=int, default=FURTHER, help="for the controller alone")
    parser.add_argument("--asked", type=int, default=ASKED, help="of those, put to the MPC")
    parser.add_argument("--cache", type=Path, default=CACHE, help="the folder for the MPC's runs")


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("config", type=Path)
    parser.add_argument("system")
    parser.add_argument("folder", type=Path, help="holds controller.c and controller.h")
    parser.add_argument("--parametrization", default="alpha")
    add_sizes(parser)
    options = parser.parse_args()
    try:
        audit = Audit(options.config, options.system, options.cache)
        controller = audit.compiled(options.folder, options.parametrization)
        findings = audit.check(controller, options.starts, options.further, options.asked)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    print(findings)
    return int(bool(findings.faults()))


if __name__ == "__main__":
    sys.exit(main())
