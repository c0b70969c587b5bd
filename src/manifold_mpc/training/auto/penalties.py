"""The penalty weight and the back-off of each constraint, from round to round."""

from dataclasses import replace

import numpy as np

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.model.constraints import name_of
from manifold_mpc.synthesis.input_set import projectable_constraints
from manifold_mpc.training.auto.context import TrainingContext
from manifold_mpc.training.auto.records import Round
from manifold_mpc.training.auto.tuning import PENALTIES
from manifold_mpc.training.fit.policy_network import PolicyNetwork


def first_penalties(network: PolicyNetwork, context: TrainingContext) -> PolicyNetwork:
    """Penalizes each constraint, unless projection keeps it or the MPC often violates it."""
    baseline = context.baseline
    planned = baseline.test_set.planned_violations / baseline.evaluator.sizes > baseline.tolerance
    penalized = planned.mean(axis=0) < PENALTIES.max_planned_violations
    projected = projectable_constraints(context.model, context.view.variables)
    penalized[[i for i in projected if not context.model.rows[i].between_samples]] = False
    # The network's back-off is added to the MPC's, whose reserve covers a small error of its own.
    own = np.where(context.model.back_offs > 0, 0.0, PENALTIES.back_off)
    back_off = own if _sees_state(context) else PENALTIES.partial_state_back_off
    return replace(
        network,
        back_offs=np.where(penalized, back_off, 0.0),
        penalty_weights=np.where(penalized, PENALTIES.weight, 0.0),
    )


def next_penalties(
    network: PolicyNetwork, context: TrainingContext, last: Round
) -> tuple[PolicyNetwork, list[str]]:
    """Raises the back-offs after a violation, and lowers them if only the cost was too high.

    It also returns the names of the constraints that were violated.
    """
    found = [each.violations for each in last.findings if each.violations]
    if not found:
        return network, []
    violations, old = np.max(found, axis=0), network.back_offs
    violated = violations > context.baseline.tolerance
    if not violated.any():
        if {"mean", "worst"} & set(last.faults):
            network = replace(network, back_offs=PENALTIES.back_off_reduction * old)
        return network, []

    # A back-off costs. With cost to spare all grow, as the next violation may be of another.
    spare = cost_to_spare(last, context.strict_goal)
    increase = np.where(violated, PENALTIES.back_off_step + spare * (old + violations), 0)
    back_offs = (1 + spare) * old + increase
    if not _sees_state(context):
        back_offs = np.maximum(back_offs, np.where(old > 0, old + violations.max(), 0))
    raised = np.clip(
        PENALTIES.weight_growth * network.penalty_weights, PENALTIES.weight, PENALTIES.max_weight
    )
    network = replace(
        network,
        back_offs=np.minimum(back_offs, PENALTIES.max_back_off),
        penalty_weights=np.where(violated, raised, network.penalty_weights),
    )
    names = [name_of(context.model, context.model.rows[i]) for i in np.flatnonzero(violated)]
    return network, list(dict.fromkeys(names))


def cost_to_spare(last: Round, goal: Goal) -> float:
    """Returns one while much of the cost's allowance is left, and falls to zero with it."""
    return float(np.clip((1 - last.cost_usage(goal)) / PENALTIES.spare_allowance, 0, 1))


def _sees_state(context: TrainingContext) -> bool:
    return len(context.view.variables) >= context.model.box.shape[1]
