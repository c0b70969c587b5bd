"""How hard, and from how far inside, training through the closed loop pushes off each limit."""

from dataclasses import replace

import numpy as np

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.model.constraints import name_of
from manifold_mpc.synthesis.input_set import projectable_constraints
from manifold_mpc.training.auto.context import TrainingContext
from manifold_mpc.training.auto.records import Round
from manifold_mpc.training.fit.policy_network import PolicyNetwork

_MARGIN, _BLIND_MARGIN, _WIDEST_MARGIN, _PENALTY = 4e-3, 0.02, 0.04, 30.0


def first_penalties(student: PolicyNetwork, context: TrainingContext) -> PolicyNetwork:
    """None where projection keeps a limit, or where the MPC too often pays a soft limit's price."""
    baseline, model = context.baseline, context.mpc.model
    broken = baseline.test_set.planned_violations / baseline.evaluator.sizes > baseline.tolerance
    relevant_ranges = broken.mean(axis=0) < 0.1
    relevant_ranges[list(projectable_constraints(model, context.view.variables))] = False
    margin = _BLIND_MARGIN if _is_blind(context) else _MARGIN
    return replace(student, margins=margin * relevant_ranges, penalties=_PENALTY * relevant_ranges)


def _is_blind(context: TrainingContext) -> bool:
    """States that look alike may need different moves. Only a margin helps against that."""
    return len(context.view.variables) < context.mpc.model.box.shape[1]


def cost_to_spare(last: Round, goal: Goal) -> float:
    """One while a third of the goal's allowance is left, and falling to zero with that third."""
    return float(np.clip(3 * (1 - last.cost_used(goal)), 0, 1))


def next_penalties(
    student: PolicyNetwork, context: TrainingContext, last: Round, actions: list[str]
) -> PolicyNetwork:
    """Limits that were broken are kept further off. If only the cost is wrong, all come closer."""
    found = [each.violations for each in last.findings if each.violations]
    if not found:
        return student
    model, violations = context.mpc.model, np.max(found, axis=0)
    if not (broken := violations > context.baseline.tolerance).any():
        return replace(
            student, margins=student.margins * (0.5 if {"mean", "worst"} & set(last.faults) else 1)
        )
    names = dict.fromkeys(f"`{name_of(model, model.rows[i])}`" for i in np.flatnonzero(broken))
    actions.append(f"raised the penalty on {', '.join(names)}")
    # Margins cost. With cost to spare, all grow, as the next fault may be at another limit.
    spare = cost_to_spare(last, context.baseline.goal)
    margins = student.margins * (1 + spare) + broken * (
        _MARGIN / 4 + spare * (student.margins + violations)
    )
    if _is_blind(context):
        margins = np.maximum(margins, (student.margins + violations.max()) * (student.margins > 0))
    penalties = np.where(
        broken, np.clip(2 * student.penalties, _PENALTY, 10 * _PENALTY), student.penalties
    )
    return replace(student, margins=np.minimum(margins, _WIDEST_MARGIN), penalties=penalties)
