"""Memory and run time for a cluster's scheduler, from the size of a system.

The figures are a few times what `benchmarks/scale.py` measures. A retry doubles them.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import islice
from pathlib import Path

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


class Needs:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._config, self._known = plan, plan.config, cache(self._estimate)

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

    def _estimate(self, script: str, **wildcards: str) -> tuple[float, float]:
        """Megabytes and seconds."""
        if not (name := wildcards.get("system")):
            return 1200, 60
        system, cells, solve = (
            self._config.systems[name],
            self._cells(name),
            self._solve_seconds(name),
        )
        loop = system.closed_loop.starts * system.closed_loop.steps
        surveying = 5000 + 4 * system.stress.sample * system.closed_loop.steps
        chain = (
            (6 + system.set_point_changes)
            * system.closed_loop.steps
            * system.needs_robust_validation
        )
        solves = {
            "prepare": 1000,
            "solve": (system.sampling.shard_size or 500) + system.sampling.length,
            "run_mpc": max(system.closed_loop.starts, 100) * system.closed_loop.steps,
            "study": 4 * loop,
            "closed_loop": loop / 10,
            "solve_test_set": surveying,
            "solve_validation_set": surveying,
            "run_robust_mpc": chain * (system.stress.sample + 32 * len(system.uncertain)),
        }
        if script in solves:
            return 800 + 2000 * solve, solves[script] * solve
        memory, seconds = 1200 + 1e-4 * cells, 60 + 2e-5 * cells
        if script == "assemble_controller":
            seconds += 300 * system.closed_loop.steps * solve + 0.05 * system.stress.starts
        if script in ("assemble_controller", "auto_falsify"):
            seconds += 300 * chain * solve
        if script == "auto_train":
            seconds += 0.5 * self._plan.auto(wildcards["controller"]).steps * (1 + 10 * solve)
        if script == "auto_falsify":
            seconds += (surveying + self._plan.auto(wildcards["controller"]).policies) * solve
        if script == "fit":
            steps = getattr(self._plan.variants.maps[wildcards["map"]].settings, "steps", 10_000)
            seconds += 0.01 * steps
        if script == "refine" and (
            refine := self._plan.variants.controllers[wildcards["controller"]].refine
        ):
            seconds = (refine.rounds + 1) * (seconds + 200 + 2 * refine.policies * solve)
        return memory, seconds

    def memory(self, script: str) -> Callable[..., int]:
        return lambda wildcards, attempt: (
            math.ceil(self._known(script, **dict(wildcards.items()))[0]) * 2 ** (attempt - 1)
        )

    def minutes(self, script: str) -> Callable[..., int]:
        return lambda wildcards, attempt: (
            math.ceil(5 + self._known(script, **dict(wildcards.items()))[1] / 60)
            * 2 ** (attempt - 1)
        )
