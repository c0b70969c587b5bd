"""Memory and run time for a cluster's scheduler, from the size of a system.

The figures are a few times what `benchmarks/scale.py` measures. A retry doubles them.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from manifold_mpc.pipeline.planning.plan import Plan


@cache
def _cells_in(path: Path) -> float:
    """Rows times columns of a data file, estimated from its size and its first lines."""
    with path.open("rb") as file:
        head = b"".join(islice(file, 200))
    if head.startswith((b"PK\x03\x04", b"PAR1", b"MATLAB")):  # binary, and perhaps compressed
        return path.stat().st_size / 2
    separators = sum(head.count(mark) for mark in (b",", b";", b"\t", b"|"))
    separators = (separators or len(head.split())) + head.count(b"\n")
    return path.stat().st_size * separators / max(len(head), 1)


class _Estimate(NamedTuple):
    megabytes: float
    seconds: float


class Needs:
    """Estimates the resources of each job."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._config = plan.config
        self._known = cache(self._estimate)

    def _cells(self, name: str) -> float:
        system = self._config.systems[name]
        if system.data:
            return sum(map(_cells_in, system.files))
        rows = sum(system.sampling.starts(len(system.point)).values()) * system.sampling.length
        return rows * (len(system.point) + (system.horizon or 1) * len(system.inputs))

    def _solve_seconds(self, name: str) -> float:
        system = self._config.systems[name]
        width = len(system.all_states) + len(system.inputs)
        return 0.02 + 5e-4 * (system.horizon or 1) * width**2

    def _estimate(self, rule: str, **wildcards: str) -> _Estimate:
        name = wildcards.get("system")
        if not name:
            return _Estimate(megabytes=1200, seconds=60)
        system = self._config.systems[name]
        per_solve = self._solve_seconds(name)
        steps = system.closed_loop.steps
        test_set_solves = 5000 + 4 * system.stress.sample * steps
        robust_steps = 0
        if system.needs_robust_validation:
            robust_steps = (6 + system.set_point_changes) * steps
        solves = {
            "choose_back_offs": 20_000 + 100 * steps + 20 * robust_steps,
            "prepare": 1000,
            "solve": (system.sampling.shard_size or 500) + system.sampling.length,
            "run_mpc": max(system.closed_loop.starts, 100) * steps,
            "study": 4 * system.closed_loop.starts * steps,
            "closed_loop": system.closed_loop.starts * steps / 10,
            "solve_test_set": test_set_solves,
            "solve_validation_set": test_set_solves,
            "run_robust_mpc": robust_steps * (system.stress.sample + 32 * len(system.uncertain)),
        }
        if rule in solves:
            return _Estimate(megabytes=800 + 2000 * per_solve, seconds=solves[rule] * per_solve)

        cells = self._cells(name)
        seconds = 60 + 2e-5 * cells
        if rule == "assemble_controller":
            seconds += 300 * (steps + robust_steps) * per_solve + 0.05 * system.stress.starts
        elif rule == "auto_train":
            seconds += 0.5 * self._plan.auto(wildcards["controller"]).steps * (1 + 10 * per_solve)
        elif rule == "auto_falsify":
            labels = self._plan.auto(wildcards["controller"]).policies
            seconds += (300 * robust_steps + test_set_solves + labels) * per_solve
        elif rule == "fit":
            regressor = self._plan.variants.maps[wildcards["map"]].settings
            seconds += 0.01 * getattr(regressor, "steps", 10_000)
        elif rule == "refine":
            dagger = self._plan.variants.controllers[wildcards["controller"]].refine
            if dagger:
                seconds = (dagger.rounds + 1) * (seconds + 200 + 2 * dagger.policies * per_solve)
        return _Estimate(megabytes=1200 + 1e-4 * cells, seconds=seconds)

    def memory(self, rule: str) -> Callable[..., int]:
        """Returns the function that gives a rule's `mem_mb`."""

        def megabytes(wildcards: Any, attempt: int) -> int:
            estimate = self._known(rule, **dict(wildcards.items()))
            return math.ceil(estimate.megabytes) * 2 ** (attempt - 1)

        return megabytes

    def minutes(self, rule: str) -> Callable[..., int]:
        """Returns the function that gives a rule's `runtime`."""

        def minutes(wildcards: Any, attempt: int) -> int:
            estimate = self._known(rule, **dict(wildcards.items()))
            return math.ceil(5 + estimate.seconds / 60) * 2 ** (attempt - 1)

        return minutes
