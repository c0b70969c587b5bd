"""The requirement on the mean cost ratio, which a random sample estimates."""

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.validation.metrics.requirements import Requirement
from manifold_mpc.validation.metrics.tuning import ACCEPTANCE


def mean_cost_requirement(
    *, ratio: float, error: float, goal: Goal, condition: str = ""
) -> Requirement:
    """Fails an estimate above the goal, and passes one whose upper confidence bound is within it.

    `error` is the estimate's standard error.
    """
    holds: bool | None = True
    if ratio > goal.cost_ratio:
        holds = False
    elif not ratio + ACCEPTANCE.standard_errors * error <= goal.cost_ratio:
        holds = None
    return Requirement(
        key="mean", threshold=goal.cost_ratio, measured=ratio, holds=holds, condition=condition
    )
