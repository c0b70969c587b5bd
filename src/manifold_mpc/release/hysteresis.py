"""Calibrating the gate's margin, which keeps noise from making a loop dither between two heads."""

from dataclasses import replace

import numpy as np

from manifold_mpc.config.evaluation import ClosedLoop
from manifold_mpc.export.c.self_test import nominal_measurements
from manifold_mpc.features.view import View
from manifold_mpc.model.model import Model
from manifold_mpc.nn.heads import scores_at, with_layers
from manifold_mpc.release.tuning import HYSTERESIS
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.layers import Gate, Layer, gate_of
from manifold_mpc.runtime.memory import Memory, reference_indices
from manifold_mpc.seeds import generator
from manifold_mpc.simulation.baseline import noise_levels
from manifold_mpc.simulation.costs import CostEvaluator, RolloutCost
from manifold_mpc.simulation.feedback_laws import explicit
from manifold_mpc.simulation.laws import Explicit
from manifold_mpc.simulation.runs import SimulationConditions, simulate
from manifold_mpc.validation.ordinary_runs import feasible_initial_states
from manifold_mpc.validation.validator import Validator


def calibrated_layers(controller: Controller, x: np.ndarray, validator: Validator) -> list[Layer]:
    """Returns the controller's layers with a margin in any gate. `x` are rows of training data.

    A discrete input gets no margin, since switching back and forth is how it holds a set point.
    """
    layers, model, view = controller.parts.layers, validator.mpc.model, validator.view
    if not gate_of(layers) or controller.parts.interface.is_discrete.any():
        return layers
    points = feasible_initial_states(model, validator.test_set, HYSTERESIS.runs)
    process_noise = noise_levels(model, ClosedLoop(noise=validator.noise))
    errors = noise_in_x_star(controller, model, view, points, x, process_noise)
    margin = margin_for(controller, x, errors)
    steps = model.problem.duration or validator.steps
    return with_margin(layers, harmless_margin(controller, model, view, points, steps, margin))


def with_margin(layers: list[Layer], margin: float) -> list[Layer]:
    """Returns the layers with this margin in their gate."""
    return [replace(each, margin=margin) if isinstance(each, Gate) else each for each in layers]


def noise_in_x_star(
    controller: Controller,
    model: Model,
    view: View,
    points: np.ndarray,
    x: np.ndarray,
    process_noise: np.ndarray,
) -> np.ndarray:
    """Returns samples of how far noise moves x* while the plant stands still.

    They come from pairs of loops that differ only in their noise. The sensors' noise passes through
    any estimator, and one step of process noise is added at the `points`.
    """
    interface, estimator = controller.parts.interface, controller.parts.estimator
    rng, count = generator(0, "hysteresis"), HYSTERESIS.noise_samples
    x, points = rng.choice(x, count), rng.choice(points, count)
    references = x[:, interface.n_observed :][:, reference_indices(interface, estimator)]
    readings = np.array([nominal_measurements(controller, row) for row in x])
    levels = np.sqrt(estimator.noise) if estimator else view.noise
    u, pair = controller(x), []
    for _ in range(2):
        memory = Memory(interface, estimator, count)
        for _ in range(HYSTERESIS.settling_samples):
            y = readings + levels * rng.standard_normal(readings.shape)
            x_star = memory.update(y, references, integrating=False)
            memory.record_input(u)
        pair.append(x_star)
    errors = (pair[0] - pair[1]) / np.sqrt(2)
    moved = points.copy()
    moved[:, : model.n_x] += process_noise * rng.standard_normal((count, model.n_x))
    errors[:, : interface.n_current] += view.measure(moved) - view.measure(points)
    return errors[np.isfinite(errors).all(axis=1)]


def margin_for(controller: Controller, x: np.ndarray, errors: np.ndarray) -> float:
    """Returns a margin that these errors of x* seldom bridge, near the boundaries among `x`."""
    if not len(errors):
        return 0.0
    scores = scores_at(controller, x)
    best_two = np.argsort(-scores, axis=1)[:, :2]
    gaps = -np.diff(np.take_along_axis(scores, best_two, axis=1))[:, 0]
    deviations = []
    for row in np.argsort(gaps)[: HYSTERESIS.boundary_rows]:
        best, second = scores_at(controller, x[row] + errors)[:, best_two[row]].T
        deviations.append(np.quantile(np.abs(best - second - gaps[row]), 0.683))  # one sigma
    return float(HYSTERESIS.deviations * np.quantile(deviations, HYSTERESIS.boundary_share))


def harmless_margin(
    controller: Controller, model: Model, view: View, points: np.ndarray, steps: int, margin: float
) -> float:
    """Halves a margin until it does no harm in runs without process noise, or else returns zero.

    The nominal verdict is on the control law without a margin, and must hold for the loop too.
    """
    evaluator = CostEvaluator(model)
    references = np.repeat(model.split(points)[1][:, None], steps, axis=1)
    conditions = SimulationConditions(points, references, np.zeros((len(points), steps, model.n_x)))

    def cost_with(margin: float) -> RolloutCost:
        changed = with_layers(controller, with_margin(controller.parts.layers, margin))
        law = explicit(changed, view, changed.parts.interface, None).begin(len(points))
        sensed = Explicit(changed, view, in_c=lambda x: law(x, np.arange(len(x))))
        return evaluator(points, references, simulate(model, conditions, sensed))

    stateless = cost_with(0.0)
    sound = np.isfinite(stateless.cost)
    if not sound.any():
        return margin
    stages = stateless.stages[sound]
    avoidable = (stages - stages.min(axis=1, keepdims=True)).sum(axis=1)
    allowed = HYSTERESIS.extra_cost * np.maximum(
        avoidable, HYSTERESIS.least_cost * avoidable.mean()
    )
    for _ in range(HYSTERESIS.attempts):
        found = cost_with(margin)
        extra = found.cost[sound] - stateless.cost[sound]
        further = (
            found.peak_violations[sound] - stateless.peak_violations[sound]
        ) / evaluator.sizes
        if (extra <= allowed).all() and (further[:, evaluator.hard] <= HYSTERESIS.violation).all():
            return margin
        margin /= 2
    return 0.0
