"""Saving a controller or an observer, and scoring exactly the file that was saved."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from manifold_mpc.errors import FitError
from manifold_mpc.export.c.self_test import examples
from manifold_mpc.export.c.source import count_weights, generate_c, write_c
from manifold_mpc.export.verification.agreement import (
    first_estimator_precision,
    first_precision,
    verify_c,
)
from manifold_mpc.export.verification.footprint import Footprint
from manifold_mpc.export.verification.native import as_shipped
from manifold_mpc.features.dataset import FIGURE_ROWS, Dataset
from manifold_mpc.files import Record
from manifold_mpc.model.constraints import name_of
from manifold_mpc.mpc.back_off import BackOffs
from manifold_mpc.nn.heads import scores_at, with_layers
from manifold_mpc.numerics import spread
from manifold_mpc.release import assembly, checks, hysteresis, region
from manifold_mpc.release.tuning import DELIVERY
from manifold_mpc.runtime import storage
from manifold_mpc.runtime.controller import Controller, Observer
from manifold_mpc.runtime.layers import gate_of
from manifold_mpc.scoring.open_loop import inverse_errors, policy_errors
from manifold_mpc.scoring.results import ControllerScores, ObserverScores
from manifold_mpc.seeds import thin
from manifold_mpc.synthesis.input_set import build_input_set
from manifold_mpc.validation.metrics.verdict import Verdict, with_counterexample
from manifold_mpc.validation.runs.monte_carlo import worth_compiling
from manifold_mpc.validation.validator import ValidationResult, Validator


def deliver_observer(
    maps: Sequence[Path], data: Dataset, origin: Record, path: Path
) -> ObserverScores:
    """Joins the fitted `maps` into an observer, writes it to `path`, and scores that file."""
    try:
        fit = assembly.join(maps)
    except FitError as error:
        storage.save_failure(path, str(error))
        return ObserverScores(failure=str(error))
    storage.save(path, "observer", fit.layers, data.interface, origin)
    errors = inverse_errors(storage.load_as(Observer, path), data)
    return ObserverScores(maps=fit.diagnostics, errors=errors)


def deliver_controller(
    maps: Sequence[Path],
    data: Dataset,
    trained_on: Dataset,
    origin: Record,
    path: Path,
    validator: Validator | None,
    projects: bool,
    most_weights: int | None = None,
    back_offs: BackOffs | None = None,
) -> ControllerScores:
    """Joins the fitted `maps` into a controller, validates it, and scores the saved file.

    It writes `path`, and the .c and .h beside it. All three carry the verdict. If it `projects`,
    the control input is projected onto the constraints that allow that.
    """
    system = origin["system"]
    try:
        fit = assembly.join(maps)
    except FitError as error:
        assembly.write_failure(path, system, str(error))
        return ControllerScores(failure=str(error), verdict=checks.not_fitted(str(error)))
    x = data.training(DELIVERY.training_rows).x
    input_set, enforced = None, []
    if validator and projects:
        model = validator.mpc.model
        input_set, projected = build_input_set(model, data.interface.variables)
        names = [
            name_of(model, row) + (" (at the samples only)" if row.between_samples else "")
            for row in (model.rows[i] for i in projected)
        ]
        enforced = list(dict.fromkeys(names))
    estimator = validator.estimator if validator else None
    controller = Controller(fit.layers, data.interface, origin, None, input_set, estimator)
    if validator:
        fit = replace(fit, layers=hysteresis.calibrated_layers(controller, x, validator))
        controller = with_layers(controller, fit.layers)
        calibrated = region.calibrate(controller, trained_on.x, validator)
    else:
        calibrated = region.from_data(controller, data, trained_on.x)
    controller = Controller(
        fit.layers, calibrated.interface, origin, None, input_set, estimator, calibrated.test
    )
    known = [p for each in fit.diagnostics.values() for p in each.get("counterexamples", [])]
    verdict, footprint = _validate(system, controller, data, x, validator, known)
    for each in fit.diagnostics.values():
        if known := each.get("refutation"):
            verdict = with_counterexample(verdict, Verdict(**known))
    verdict = checks.with_c_agreement(verdict, footprint.c_gap)
    verdict = checks.with_size(verdict, weights=count_weights(controller), max_weights=most_weights)
    if validator and back_offs and any(back_offs.values):
        verdict = checks.with_back_offs(verdict, validator.mpc.model, back_offs.cost_ratio)
        tightened = validator.mpc.model.problem.model_dump(
            mode="json", include={"states", "constraints"}
        )
        origin = origin | {"problem": origin["problem"] | tightened}
    if validator:
        verdict = checks.with_scope(verdict, validator)
    chosen = examples(controller, x)
    verdict = verdict.model_copy(update={"false_alarms": calibrated.false_alarms})
    settings = origin | {
        "verdict": verdict.figures(),
        "projected": enforced,
        "c_precision": footprint.c_precision,
        "c_estimator_precision": footprint.c_estimator_precision,
        "examples": chosen.tolist(),
    }
    storage.save(
        path,
        "controller",
        fit.layers,
        calibrated.interface,
        settings,
        data.feasible,
        input_set,
        estimator,
        calibrated.test,
    )
    saved = storage.load_as(Controller, path)
    code = generate_c(
        system,
        saved,
        chosen,
        footprint.c_precision,
        estimator_precision=footprint.c_estimator_precision,
    )
    write_c(code, path)
    gate = gate_of(fit.layers)
    return ControllerScores(
        verdict=verdict,
        heads=gate.heads if gate else 1,
        chosen_heads=scores_at(saved, data.training(FIGURE_ROWS).x).argmax(axis=1).tolist()
        if gate
        else [],
        identifier=saved.identifier,
        maps=fit.diagnostics,
        policies=max(each["policies"] for each in fit.diagnostics.values()),
        errors=policy_errors(saved, data, trained_on),
        **dict(footprint),
    )


def _validate(
    system: str,
    controller: Controller,
    data: Dataset,
    x: np.ndarray,
    validator: Validator | None,
    counterexamples: list[list[float]],
) -> tuple[Verdict, Footprint]:
    """Simulates the controller's C in the precision that it is delivered in, and checks that C.

    `x` are rows of the training data. If the check calls for `double`, that is simulated afresh.
    """
    scale = np.maximum(np.ptp(data.policy, axis=(0, 1)), spread(data.policy[:, 0]))
    complete = bool(validator) and data.replaces_states

    def validate(precision: str, estimator_precision: str | None) -> tuple[ValidationResult, bool]:
        if not validator:
            return ValidationResult(checks.NO_MODEL, x[:0]), False
        compiles = worth_compiling(validator.test_set, validator.steps)
        in_c = as_shipped(controller, x, precision, estimator_precision) if compiles else None
        return validator.validate(controller, data.interface, in_c, counterexamples), bool(in_c)

    precisions = first_precision(controller, x, complete), first_estimator_precision(controller)
    result, simulated_c = validate(*precisions)
    checked_at = np.vstack([x[thin(len(x), DELIVERY.checked_rows)], result.visited])
    if validator and complete:
        checked_at = np.vstack([checked_at, validator.around()])
    footprint = verify_c(system, controller, x, checked_at, scale, result.logs, complete)
    shipped = footprint.c_precision or precisions[0], footprint.c_estimator_precision
    if simulated_c and shipped != precisions:
        result, _ = validate(*shipped)
    return result.verdict, footprint
