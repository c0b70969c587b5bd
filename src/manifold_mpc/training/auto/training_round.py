"""One round of training: from what falsification found against a network to a better one."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from manifold_mpc.config.controllers import Joint
from manifold_mpc.seeds import generator
from manifold_mpc.synthesis.predictor import predict_across_delay
from manifold_mpc.training.auto.context import TrainingContext
from manifold_mpc.training.auto.penalties import first_penalties, next_penalties
from manifold_mpc.training.auto.records import Round
from manifold_mpc.training.auto.rollback import accept_or_roll_back
from manifold_mpc.training.auto.trainer import Trainer
from manifold_mpc.training.auto.tuning import TRAINING
from manifold_mpc.training.fit.closed_loop import ClosedLoopSettings
from manifold_mpc.training.fit.imitation import first_fit, imitate
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.training.fit.tuning import NETWORK, ROLLOUTS


def train_round(
    trainer: Trainer, network: PolicyNetwork | None, earlier: Sequence[Round]
) -> tuple[PolicyNetwork, Round]:
    """Imitates the MPC, fine-tunes through the closed loop, and rolls that back if it does harm.

    `network` is that of the last of the `earlier` rounds of training, if there is one.
    """
    context, rng = trainer.context, generator(trainer.inputs.seed, "network")
    if network is None:
        network, actions = _imitate_first(trainer, rng)
    else:
        network, actions = _imitate_again(trainer, network, earlier, rng)

    finetuned = None
    if _rollbacks(earlier) < TRAINING.max_rollbacks and (
        earlier or not _imitation_suffices(network, context)
    ):
        settings = _closed_loop_settings(trainer, network, earlier)
        finetuned = trainer.finetune(network, settings, rng)
        actions.append(f"trained through the closed loop for {settings.steps:,} steps")

    accepted = accept_or_roll_back(
        imitated=network,
        finetuned=finetuned,
        validation_loss=context.validation_loss,
        correct_offset=trainer.correct_offset,
        cautious=_rollbacks(earlier) > 0,
    )
    if accepted.rolled_back:
        actions.append("rolled that back, as it did harm")
    if accepted.corrected:
        actions.append("corrected the steady-state offset")
    record = trainer.record(accepted.network, actions)
    return accepted.network, record.model_copy(update={"rolled_back": accepted.rolled_back})


def wider(network: PolicyNetwork, record: Round) -> int | None:
    """Returns a larger width if the network's size is what limits its fit, and else None.

    That is so if its error on held-out rows is not much above that on its training rows.
    """
    width = int(NETWORK.growth * network.hidden[0])
    underfits = record.held_out_error < TRAINING.overfitting * record.train_error
    return width if underfits and width <= NETWORK.max_width else None


def _imitate_first(trainer: Trainer, rng: np.random.Generator) -> tuple[PolicyNetwork, list[str]]:
    inputs, context = trainer.inputs, trainer.context
    irrelevant = np.isinf(context.baseline.evaluator.relevant_ranges)
    network, actions = first_fit(
        inputs.data,
        inputs.held_out,
        context.demonstrations,
        inputs.phi,
        steps=TRAINING.imitation_steps * inputs.steps,
        rng=rng,
        ignored=list(compress(context.model.problem.all_states, irrelevant)),
        prediction=predict_across_delay(context.mpc, context.view.variables),
    )
    return first_penalties(network, context), actions


def _imitate_again(
    trainer: Trainer, network: PolicyNetwork, earlier: Sequence[Round], rng: np.random.Generator
) -> tuple[PolicyNetwork, list[str]]:
    """Updates the penalties, and fits the demonstrations again if the network is far off."""
    context, last, rollbacks = trainer.context, earlier[-1], _rollbacks(earlier)
    actions = [f"added {len(context.demonstrations.x) - last.policies:,} policies"]
    if relabelled := sum(each.relabelled for each in last.findings):
        actions.append(f"relabelled {relabelled:,} that were local optima or on another branch")
    if rollbacks < TRAINING.max_rollbacks:
        network, raised = next_penalties(network, context, last)
        if raised:
            actions.append(f"raised the penalty on {', '.join(f'`{name}`' for name in raised)}")

    # One round may fail for want of data. A second that does shows that the network is too small.
    fails_again = len(earlier) > 1 and last.failure_rate > TRAINING.rare
    width = wider(network, last) if fails_again or "mean" in last.faults else None
    if width or rollbacks or (last.worst("cost_ratio") or 1) > TRAINING.refit_cost_ratio:
        steps = TRAINING.imitation_steps * _grown_steps(trainer, earlier)
        settings = Joint(steps=steps, rate=TRAINING.refit_rate)
        if rollbacks:  # the demonstrations now have to do most of the work
            settings = Joint(steps=2 * steps, rate=TRAINING.refit_rate_after_rollback)
        network = imitate(network, context.demonstrations, context.interface, settings, rng, width)
        actions.append(f"widened the network to {width} units" if width else "fitted it again")
    return network, actions


def _closed_loop_settings(
    trainer: Trainer, network: PolicyNetwork, earlier: Sequence[Round]
) -> ClosedLoopSettings:
    """Chooses the steps, the rate and the weight of imitation from how the rounds have gone.

    | situation                                       | consequence                   |
    |-------------------------------------------------|-------------------------------|
    | only the strict goal was missed, by single runs | no more steps than at first   |
    | faults are rare, or there was a rollback        | the finest learning rate      |
    | a round failed only by its worst run            | cheap rollouts weigh more     |
    | there was a rollback, or see below              | imitation weighs much more    |

    Without a constraint, only the cost is a reason to leave the MPC's inputs. The first round has
    no evidence of that yet. Under model mismatch it is never worth it, as bolder inputs that pay on
    the model cost dearly on another plant.
    """
    may_optimize_cost = bool(earlier) and trainer.context.robust is None
    has_reason_to_deviate = network.penalty_weights.any() or may_optimize_cost
    cautious = _rollbacks(earlier) > 0 or not has_reason_to_deviate
    ratio = TRAINING.cautious_imitation_ratio if cautious else TRAINING.imitation_ratio
    if not earlier:
        return ClosedLoopSettings(trainer.inputs.steps, TRAINING.first_rate, imitation_ratio=ratio)
    last = earlier[-1]
    near_miss = all(each.is_near_miss for each in last.findings)
    common_faults = last.failure_rate > TRAINING.rare or "mean" in last.faults
    least_cost = ROLLOUTS.least_cost
    if any(each.faults == ["worst"] for each in earlier):  # mostly runs from near a steady state
        least_cost /= TRAINING.least_cost_reduction
    return ClosedLoopSettings(
        steps=trainer.inputs.steps if near_miss else _grown_steps(trainer, earlier),
        rate=TRAINING.later_rate
        if common_faults and not _rollbacks(earlier)
        else TRAINING.fine_rate,
        imitation_ratio=ratio,
        least_cost=least_cost,
    )


def _imitation_suffices(network: PolicyNetwork, context: TrainingContext) -> bool:
    """Returns whether the cost is far within the goal, and no constraint calls for a back-off."""
    if network.penalty_weights.any():
        return False
    comparison, bad = context.on_validation_set(network)
    allowed = TRAINING.flawless * (context.strict_goal.worst_cost_ratio - 1)
    return bool(comparison.ratio.max() - 1 <= allowed and not bad.any())


def _grown_steps(trainer: Trainer, earlier: Sequence[Round]) -> int:
    factor = min(1 + TRAINING.step_growth * len(earlier), TRAINING.max_steps)
    return int(factor * trainer.inputs.steps)


def _rollbacks(earlier: Sequence[Round]) -> int:
    return sum(each.rolled_back for each in earlier)
