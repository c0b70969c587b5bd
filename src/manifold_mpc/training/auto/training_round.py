"""One round of training: from what falsification found against a network to a better one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from manifold_mpc.config.controllers import Joint
from manifold_mpc.seeds import generator
from manifold_mpc.synthesis.predictor import predict_across_delay
from manifold_mpc.training.auto.penalties import first_penalties, next_penalties
from manifold_mpc.training.auto.records import Round
from manifold_mpc.training.auto.score import best_by, score
from manifold_mpc.training.auto.trainer import Trainer
from manifold_mpc.training.auto.tuning import TRAINING
from manifold_mpc.training.fit.closed_loop import ClosedLoopSettings
from manifold_mpc.training.fit.imitation import first_fit, imitate
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.training.fit.tuning import NETWORK, ROLLOUTS


@dataclass(frozen=True)
class Trained:
    """A network, and what this round did to make it."""

    network: PolicyNetwork
    actions: tuple[str, ...]
    rolled_back: bool = False

    def then(self, network: PolicyNetwork, *actions: str) -> "Trained":
        """Returns the result of a further step."""
        return replace(self, network=network, actions=(*self.actions, *actions))


def train_round(
    trainer: Trainer, network: PolicyNetwork | None, earlier: Sequence[Round]
) -> tuple[PolicyNetwork, Round]:
    """Imitates the MPC, fine-tunes through the closed loop, and keeps what scores best.

    `network` is that of the last of the `earlier` rounds of training, if there is one.
    """
    context, rng = trainer.context, generator(trainer.inputs.seed, "network")
    if network is None:
        imitated = _imitate_first(trainer, rng)
    else:
        imitated = _imitate_again(trainer, network, earlier, rng)
    own_rounds = [each for each in earlier if each.heads == imitated.network.heads]

    candidates = [imitated]
    if earlier or not _imitation_suffices(trainer, imitated.network):
        settings = _closed_loop_settings(trainer, imitated.network, own_rounds)
        action = f"trained through the closed loop for {settings.steps:,} steps"
        finetuned = imitated.then(trainer.finetune(imitated.network, settings, rng), action)
        undone = imitated.then(imitated.network, action, "rolled that back, as it did harm")
        candidates = [finetuned, replace(undone, rolled_back=True)]

    best = best_by(lambda each: score(context, each.network), _corrected(trainer, candidates))
    record = trainer.record(best.network, list(best.actions))
    return best.network, record.model_copy(update={"rolled_back": best.rolled_back})


def wider(network: PolicyNetwork, record: Round) -> int | None:
    """Returns a larger width if the network's size is what limits its fit, and else None.

    That is so if its error on held-out rows is not much above that on its training rows.
    """
    width = int(NETWORK.growth * network.hidden[0])
    underfits = record.held_out_error < TRAINING.overfitting * record.train_error
    return width if underfits and width <= NETWORK.max_width else None


def _corrected(trainer: Trainer, candidates: Sequence[Trained]) -> Iterator[Trained]:
    """Yields each candidate with the steady-state offset correction, and then without it."""
    correct_offset = trainer.correct_offset
    for each in candidates:
        if correct_offset and (corrected := correct_offset(each.network)) is not each.network:
            yield each.then(corrected, "corrected the steady-state offset")
        yield each


def _imitate_first(trainer: Trainer, rng: np.random.Generator) -> Trained:
    inputs, context = trainer.inputs, trainer.context
    network, actions = first_fit(
        inputs.data,
        inputs.held_out,
        context.demonstrations,
        inputs.phi,
        steps=TRAINING.imitation_steps * inputs.steps,
        rng=rng,
        ignored=context.irrelevant_states,
        prediction=predict_across_delay(context.mpc, context.view.variables),
    )
    return Trained(first_penalties(network, context), tuple(actions))


def _imitate_again(
    trainer: Trainer, network: PolicyNetwork, earlier: Sequence[Round], rng: np.random.Generator
) -> Trained:
    """Updates the penalties, and fits the demonstrations again if the network is far off."""
    context, last = trainer.context, earlier[-1]
    actions = [f"added {len(context.demonstrations.x) - last.policies:,} policies"]
    if relabelled := sum(each.relabelled for each in last.findings):
        actions.append(f"relabelled {relabelled:,} that were local optima or on another branch")

    steps = TRAINING.imitation_steps * _grown_steps(trainer, earlier)
    if last.needs_heads:
        untrained = network.reshaped([NETWORK.gated_width] * NETWORK.depth, rng, NETWORK.heads)
        settings = Joint(steps=steps)
        network = imitate(untrained, context.demonstrations, context.interface, settings, rng)
        actions.append(f"fitted {NETWORK.heads} heads and a gate, as the MPC's optima compete")
        return Trained(network, tuple(actions))

    network, raised = next_penalties(network, context, last)
    if raised:
        actions.append(f"raised the penalty on {', '.join(f'`{name}`' for name in raised)}")
    # One round may fail for want of data. A second that does shows that the network is too small.
    fails_again = len(earlier) > 1 and last.failure_rate > TRAINING.rare and last.heads == 1
    width = wider(network, last) if fails_again or "mean" in last.faults else None
    is_far_off = (last.worst("cost_ratio") or 1) > TRAINING.refit_cost_ratio
    # Training on the model cannot lower a cost that only the true plant shows, but imitation can.
    costly_on_plant = last.has_costly_run(on_true_plant=True) and not network.back_offs.any()
    if width or last.rolled_back or is_far_off or costly_on_plant:
        settings = Joint(steps=steps, rate=TRAINING.refit_rate)
        network = imitate(network, context.demonstrations, context.interface, settings, rng, width)
        actions.append(f"widened the network to {width} units" if width else "fitted it again")
    return Trained(network, tuple(actions))


def _closed_loop_settings(
    trainer: Trainer, network: PolicyNetwork, earlier: Sequence[Round]
) -> ClosedLoopSettings:
    """Chooses the steps, the rate and the weight of imitation from this network's `earlier` rounds.

    The rate falls from round to round, and is halved by each rollback. The network leaves the MPC's
    inputs freely only for a reason: a back-off of its own, or a cost that was too high. Under
    mismatch the cost is a weaker reason, as bolder inputs that pay on the model cost dearly on
    another plant. If the cost was all that failed, the steps are larger still.
    """
    rollbacks = sum(each.rolled_back for each in earlier)
    may_optimize_cost = bool(earlier) and trainer.context.robust is None
    if rollbacks:
        ratio = TRAINING.cautious_imitation_ratio
    elif network.back_offs.any() or may_optimize_cost or network.heads > 1:
        ratio = TRAINING.imitation_ratio if network.heads == 1 else TRAINING.gated_imitation_ratio
    elif earlier and _costly_only_on_model(earlier[-1]):
        ratio = TRAINING.mismatch_imitation_ratio
    else:
        ratio = TRAINING.cautious_imitation_ratio
    rate = TRAINING.rate / min(1 + len(earlier), TRAINING.max_rate_divisor) / 2**rollbacks
    is_unrestricted = may_optimize_cost and network.heads == 1 and not rollbacks
    if is_unrestricted and set(earlier[-1].faults) <= {"mean", "worst"}:
        rate, ratio = TRAINING.cost_rate, TRAINING.cost_imitation_ratio
    near_miss = all(each.is_near_miss for past in earlier[-1:] for each in past.findings)
    least_cost = ROLLOUTS.least_cost
    if any(each.faults == ["worst"] for each in earlier):  # mostly runs from near a steady state
        least_cost /= TRAINING.least_cost_reduction
    return ClosedLoopSettings(
        steps=trainer.inputs.steps if near_miss else _grown_steps(trainer, earlier),
        rate=rate,
        imitation_ratio=ratio,
        least_cost=least_cost,
    )


def _costly_only_on_model(record: Round) -> bool:
    on_model = record.has_costly_run(on_true_plant=False)
    return on_model and not record.has_costly_run(on_true_plant=True)


def _imitation_suffices(trainer: Trainer, network: PolicyNetwork) -> bool:
    """Returns whether the cost is far within the goal, and no constraint calls for a back-off."""
    if network.penalty_weights.any():
        return False
    comparison, bad = trainer.context.on_validation_set(network)
    allowed = TRAINING.flawless * (trainer.context.strict_goal.worst_cost_ratio - 1)
    return bool(comparison.ratio.max() - 1 <= allowed and not bad.any())


def _grown_steps(trainer: Trainer, earlier: Sequence[Round]) -> int:
    factor = min(1 + TRAINING.step_growth * len(earlier), TRAINING.max_steps)
    return int(factor * trainer.inputs.steps)
