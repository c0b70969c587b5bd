"""The workflow's validation, in one process, for a controller that stays as it was saved."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from manifold_mpc.commissioning.contradictions import matching_view
from manifold_mpc.commissioning.settings import estimator_ranges
from manifold_mpc.config.problem import Problem
from manifold_mpc.config.reading.loading import workflow_folder
from manifold_mpc.config.root import Config
from manifold_mpc.errors import Key
from manifold_mpc.export.c.self_test import input_ranges
from manifold_mpc.export.c.source import choose_precision, count_weights, generate_c
from manifold_mpc.export.saved import invalid_c_names
from manifold_mpc.export.verification.agreement import measure_c
from manifold_mpc.export.verification.native import NativeController, as_shipped
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.preparation import open_mpc, prepare
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.planning.plan import Plan
from manifold_mpc.pipeline.planning.settings import Settings
from manifold_mpc.progress import log
from manifold_mpc.release import checks
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.seeds import generator
from manifold_mpc.simulation.feedback_laws import FeedbackLaw, explicit
from manifold_mpc.simulation.runs import Law
from manifold_mpc.validation.metrics.verdict import Verdict
from manifold_mpc.validation.runs.monte_carlo import worth_compiling
from manifold_mpc.validation.runs.test_set import TestSet, draw_initial_states, solve_test_set
from manifold_mpc.validation.validator import RobustSetup, Validator


@dataclass(frozen=True, kw_only=True)
class _WithSavedEstimator(Validator):
    """Gives the controller its own estimator. The MPC gets one that is designed for the plant."""

    saved: Controller

    def feedback(
        self, controller: Law, interface: Interface, in_c: NativeController | None
    ) -> FeedbackLaw:
        law = explicit(in_c or controller, self.view, interface, self.saved.parts.estimator, in_c)
        return replace(law, estimator_ranges=estimator_ranges(self.saved))


def with_saved_back_offs(problem: Problem, controller: Controller) -> Problem:
    """Gives each constraint without a back-off the one that the controller was trained with."""
    saved = controller.settings.get("problem", {})
    by_text = {"".join(c["expression"].split()): c for c in saved.get("constraints", [])}
    entries: dict[Key, dict] = {("states", n): s for n, s in saved.get("states", {}).items()}
    for i, constraint in enumerate(problem.constraints):
        entries["constraints", i] = by_text.get("".join(constraint.expression.split()), {})
    kept = {key: entries.get(key, {}).get("back_off") for key in problem.back_offs}
    for name, state in problem.states.items():  # a list has an entry for each side that is bounded
        sides = [side is None for side in saved.get("states", {}).get(name, {}).get("bounds", ())]
        if sides != [side is None for side in state.bounds]:
            kept.pop(("states", name), None)
    return problem.with_back_offs({k: v for k, v in kept.items() if problem.back_offs[k] is None})


def validate_saved(controller: Controller, config: Config, folder: Path) -> Verdict:
    """Returns the verdict that a run of `config` would give, had it trained this controller.

    `folder` takes the files that the workflow's jobs would pass to each other.
    """
    (name,), (view,) = config.run.systems, config.run.parametrizations
    system, plan = config.systems[name], Plan(config)
    matching_view(controller, system, Model(system), system.views[view])  # before any time is spent
    settings = Settings(plan, workflow_folder() / "workflow")
    job = settings.assemble_controller(name, view, "auto")
    files = folder / "scheme.json", folder / "derivatives.so"
    prepare(with_saved_back_offs(settings.prepare(name).problem, controller), *files)
    log.info("Solving the MPC at the initial states.")
    shards = [folder / f"{shard}.npz" for shard in plan.test_set(name)]
    with open_mpc(with_saved_back_offs(job.problem, controller), *files) as mpc:
        for path in shards:
            _solve(mpc, settings.solve_test_set(name, path.stem), for_verdict=True).save(path)
        settling = folder / "settling.npz"
        if system.estimates:
            _solve(mpc, settings.solve_validation_set(name, "000"), for_verdict=False).save(
                settling
            )
        validator = _WithSavedEstimator(
            mpc,
            matching_view(controller, system, mpc.model, system.views[view]),
            TestSet.load(shards),
            job.goal,
            job.closed_loop.steps,
            RobustSetup(job.robust, settling, []) if job.robust else None,
            saved=controller,
        )
        log.info("Simulating the controller.")
        verdict = _validate(controller, validator)
        if any(row.back_off for row in mpc.model.rows):
            verdict = checks.with_back_offs(verdict, mpc.model, cost_ratio=None)
        return checks.with_scope(verdict, validator)


def _solve(mpc: MPC, job: jobs.SolveInitialStates, *, for_verdict: bool) -> TestSet:
    drawn = draw_initial_states(mpc, job.starts, generator(job.seed), held_out=for_verdict)
    return solve_test_set(mpc, drawn, job.sample, job.steps, always_multistart=for_verdict)[0]


def _validate(controller: Controller, validator: Validator) -> Verdict:
    """Simulates the controller's C in the precision that it was saved with, and checks that C."""
    settings, interface = controller.settings, controller.parts.interface
    points = validator.test_set.points
    low, high = interface.region
    x = np.random.default_rng(0).uniform(low, high, (2000, len(low)))
    examples = np.array(settings.get("examples", x))
    precision = settings.get("c_precision") or choose_precision(controller, examples)
    scalar, has_c = settings.get("c_estimator_precision"), not invalid_c_names(controller)
    compiles = has_c and len(points) and worth_compiling(validator.test_set, validator.steps)
    in_c = as_shipped(controller, examples, precision, scalar) if compiles else None
    known = _counterexamples(controller, validator.mpc.model)
    result, gap = validator.validate(controller, interface, in_c, known), None
    if has_c:
        code = generate_c("saved", controller, examples, precision, estimator_precision=scalar)
        probes = np.vstack([examples, result.visited])
        gap = measure_c(
            "saved", controller, code, probes, input_ranges(controller(x)), result.logs
        ).c_gap
    verdict = checks.with_c_agreement(result.verdict, gap)
    weights = count_weights(controller)
    return checks.with_size(verdict, weights=weights, max_weights=validator.goal.weights)


def _counterexamples(controller: Controller, model: Model) -> list[list[float]]:
    """Returns the initial state at which the controller failed, if it is one of this plant."""
    start = controller.settings.get("verdict", {}).get("start") or ""
    values = dict(re.findall(r"(\w+) = ([-+]?[0-9.]+(?:e[-+]?[0-9]+)?)", start))
    if not values.keys() >= set(model.problem.point):
        return []
    point = np.array([float(values[name]) for name in model.problem.point])
    margin = 1e-6 * np.ptp(model.box, axis=0)
    inside = (point >= model.box[0] - margin) & (point <= model.box[1] + margin)
    return [np.clip(point, *model.box).tolist()] if inside.all() else []
