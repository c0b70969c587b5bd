"""One round of `auto` for discrete inputs, which is DAgger on the regrets of the first choice."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

import casadi as ca
import numpy as np

from manifold_mpc.features.view import Sensor
from manifold_mpc.mpc.solvers.discrete import FastDiscreteSolver
from manifold_mpc.nn.architecture import widened
from manifold_mpc.seeds import generator
from manifold_mpc.simulation.laws import Explicit
from manifold_mpc.simulation.runs import SimulationConditions, simulate
from manifold_mpc.training.auto.context import TrainingContext
from manifold_mpc.training.auto.penalties import first_penalties, next_penalties
from manifold_mpc.training.auto.records import Round
from manifold_mpc.training.auto.trainer import Trainer
from manifold_mpc.training.discrete.classifier import fit, scores_of, untrained_classifier
from manifold_mpc.training.discrete.labels import Labeller, Labels, tightened
from manifold_mpc.training.discrete.tuning import DISCRETE
from manifold_mpc.training.fit.imitation import preprocessing_for
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.training.fit.tuning import NETWORK


def train_discrete_round(
    trainer: Trainer, network: PolicyNetwork | None, earlier: Sequence[Round]
) -> tuple[PolicyNetwork, Round]:
    """Labels states and fits the network in turn. It takes the arguments of `train_round`."""
    context, rng = trainer.context, generator(trainer.inputs.seed, "network")
    effort = trainer.inputs.steps * min(1 + DISCRETE.growth * len(earlier), DISCRETE.max_growth)
    count = int(DISCRETE.labels * effort)
    actions: list[str] = []
    if network is None:
        network = _first_network(trainer, rng)
    else:
        network, actions = _next_network(network, context, earlier, rng)
    back_offs = network.back_offs * context.baseline.evaluator.sizes * _may_back_off(context)
    with tightened(context.mpc, back_offs) if back_offs.any() else nullcontext(context.mpc) as mpc:
        labeller = Labeller(context, mpc)
        known = context.demonstrations.take(rng.permutation(len(context.demonstrations.x)))
        is_fast = isinstance(mpc.solver, FastDiscreteSolver)
        if is_fast or known.policy.shape[1] != mpc.model.horizon:
            labels = labeller.label(known.points[:count], known.x[:count], effort)
        else:
            labels = labeller.from_policies(known.points, known.x, known.policy, known.cost)
        for iteration in range(DISCRETE.iterations):
            if earlier or iteration:
                points, x = _visited(network, context, count, rng)
                labels = Labels.joined([labels, labeller.label(points, x, effort)])
            if is_fast:
                points, x = _initial_states(context, DISCRETE.screened * count, rng)
                screened = labeller.label(points, x, effort / DISCRETE.iterations)
                kept = _worst_and_first(network, screened, int(DISCRETE.kept_share * count))
                labels = Labels.joined([labels, kept])
            network = fit(network, labels, mpc, math.ceil(DISCRETE.steps * effort), rng)
    actions.append(f"learned the regrets of {network.heads} choices at {len(labels.x):,} states")
    record = trainer.inputs.record(network, len(labels.x), actions)
    return network, record.model_copy(update={"is_discrete": True})


def _first_network(trainer: Trainer, rng: np.random.Generator) -> PolicyNetwork:
    context, n_x = trainer.context, len(trainer.context.view.variables)
    preprocessing = preprocessing_for(
        trainer.inputs.data, context.demonstrations, context.irrelevant_states, prediction=None
    )
    hidden = [DISCRETE.width] * NETWORK.depth
    network = untrained_classifier(context.mpc, preprocessing, hidden, rng, n_x)
    if not _is_small_enough(network, context):
        shapes = network.shapes_within(context.goal.weights or 0, context.interface)
        network = network.reshaped((shapes or NETWORK.small_shapes[:1])[-1], rng)
    return first_penalties(network, context)


def _next_network(
    network: PolicyNetwork,
    context: TrainingContext,
    earlier: Sequence[Round],
    rng: np.random.Generator,
) -> tuple[PolicyNetwork, list[str]]:
    """Adjusts the back-offs, and widens a network whose cost has been too high twice."""
    network, violated = next_penalties(network, context, earlier[-1])
    actions = [f"raised the back-off from `{name}`" for name in violated]
    width = int(NETWORK.growth * network.hidden[0])
    if len(earlier) > 1 and {"mean", "worst"} & set(earlier[-1].faults):
        wider = replace(network, body=widened(network.body, width, rng))
        if width <= NETWORK.max_width and _is_small_enough(wider, context):
            return wider, [*actions, f"widened the network to {width} units"]
    return network, actions


def _is_small_enough(network: PolicyNetwork, context: TrainingContext) -> bool:
    return network.count_weights(context.interface) <= (context.goal.weights or np.inf)


def _may_back_off(context: TrainingContext) -> np.ndarray:
    """Marks the inequalities on states. On inputs alone, a back-off would rule out a value."""
    states = context.model.x[: context.model.n_own]
    rows = context.model.rows
    return np.array([ca.depends_on(row.excess, states) and not row.equality for row in rows], bool)


def _initial_states(
    context: TrainingContext, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Returns random initial states and their x*. No run passes through most of them."""
    points = context.model.draw(rng, count)
    x = Sensor(context.view, rng).read(points)
    is_finite = np.isfinite(x).all(axis=1)
    return points[is_finite], x[is_finite]


def _worst_and_first(network: PolicyNetwork, labels: Labels, count: int) -> Labels:
    """Keeps the `count` rows at which the network's choice has most regret, and the first ones."""
    rows = np.arange(len(labels.x))
    regrets = labels.regrets[rows, scores_of(network, labels.x).argmax(axis=1)]
    return labels.take(np.union1d(np.argsort(-regrets, kind="stable")[:count], rows[:count]))


def _visited(
    network: PolicyNetwork, context: TrainingContext, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Returns points and their x* along the network's runs, in random order.

    They favour the first steps of a run, and the states at which the gate is least sure.
    """
    model, tuning, curriculum = context.model, DISCRETE, context.curriculum(network, rng)
    steps = min(context.closed_loop.steps, context.baseline.steps)
    weights = tuning.kept_steps / (tuning.kept_steps + np.arange(steps))
    initial_states = curriculum.draw()
    while len(initial_states) * weights.sum() < tuning.candidates * count:
        initial_states = np.vstack([initial_states, curriculum.draw()])
    runs, initial_states = len(initial_states), model.with_allowed_inputs(initial_states)
    sizes = 10 ** rng.uniform(*tuning.disturbance_exponents, (runs, 1, 1))
    sizes[rng.random(runs) > tuning.disturbed_share] = 0
    noise = sizes * rng.standard_normal((runs, steps, model.n_x))
    noise *= context.baseline.evaluator.state_ranges
    noise[:, :, model.n_own :] = 0
    references = model.split(initial_states)[1][:, None].repeat(steps, axis=1)
    law = Explicit(context.controller(network), context.view, seed=int(rng.integers(2**32)))
    simulate(model, SimulationConditions(initial_states, references, noise), law)

    points, x = (np.vstack(each) for each in zip(*law.visited, strict=True))
    low, high = context.interface.clipping_box
    kept = (rng.random(len(x)) < weights.repeat(runs)) & ((x >= low) & (x <= high)).all(axis=1)
    rows = rng.permutation(np.flatnonzero(kept))
    anywhere, others = np.split(rows, [int((1 - tuning.uncertain_share) * count)])
    scores = np.sort(scores_of(network, x[others]), axis=1)
    uncertain = others[np.argsort(scores[:, -1] - scores[:, -2])[: count - len(anywhere)]]
    rows = rng.permutation(np.append(anywhere, uncertain))
    return points[rows], x[rows]
