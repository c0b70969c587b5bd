"""`auto` for a system that has data and no model, where only imitation is possible."""

from manifold_mpc.config.controllers import Joint
from manifold_mpc.config.evaluation import Goal
from manifold_mpc.seeds import generator
from manifold_mpc.training.auto.records import Round
from manifold_mpc.training.auto.trainer import RoundInputs
from manifold_mpc.training.auto.training_round import wider
from manifold_mpc.training.auto.tuning import TRAINING
from manifold_mpc.training.data.demonstrations import Demonstrations
from manifold_mpc.training.fit.imitation import first_fit, imitate
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.training.fit.tuning import NETWORK


def fit_without_model(inputs: RoundInputs, goal: Goal) -> tuple[PolicyNetwork, Round]:
    """Fits a network, and widens it for as long as that lowers the error on held-out rows."""
    interface, policies = inputs.data.interface, len(inputs.data.x)
    demonstrations, rng = Demonstrations.of(inputs.data), generator(inputs.seed, "network")
    settings = Joint(steps=int(TRAINING.max_steps * TRAINING.imitation_steps * inputs.steps))
    network, actions = first_fit(
        inputs.data, inputs.held_out, demonstrations, inputs.phi, settings.steps, rng
    )
    record = inputs.record(network, policies, actions)
    while width := wider(network, record):
        widened = imitate(network, demonstrations, interface, settings, rng, width)
        found = inputs.record(widened, policies, [*record.actions, f"widened it to {width} units"])
        if not found.held_out_error < TRAINING.widening_gain * record.held_out_error:
            break
        network, record = widened, found
    if goal.weights and record.is_too_large(goal):
        shapes = network.shapes_within(goal.weights, interface) or NETWORK.small_shapes[:1]
        network = imitate(
            network.reshaped(shapes[-1], rng), demonstrations, interface, settings, rng
        )
        record = inputs.record(network, policies, [*record.actions, "fitted a smaller one"])
    return network, record
