"""The true plant's runs with the exported C, and the optimizer's search among them."""

import numpy as np
import pytest
from helpers import SCALAR
from verdicts import RobustValidation, start_of

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.export.verification.native import as_shipped
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.layers import Affine
from manifold_mpc.simulation.feedback_laws import explicit
from manifold_mpc.simulation.robust import RobustBatch
from manifold_mpc.validation.runs.baseline import MPCBaseline

pytestmark = pytest.mark.slow

LOAD = {
    "states": {"x": {"sample": [-1, 1]}},
    "inputs": {"u": {"bounds": [-5, 5], "delay": 2}},
    "references": {"r": {"sample": [-1, 1]}},
    "parameters": {"d": {"sample": [-0.1, 0.1]}},
    "define": {"g": 1, "effort": 0.1},
    "tunable": {"effort": [0.05, 0.2]},
    "next": {"x": "x / 2 + g * u + d + sin(x) / 10"},
    "horizon": 4,
    "cost": {"stage": "(x - r)^2 + effort * u^2"},
    "sensors": {"x": 0.004},
    "estimate": ["d"],
    "uncertain": {"g": [0.8, 1.2]},
    "set_point_changes": 1,
    "closed_loop": {"steps": 20},
}


def test_the_estimator_in_c_gives_the_same_runs_as_in_numpy(tmp_path):
    setup = RobustValidation(LOAD, tmp_path)
    baseline = MPCBaseline(setup.mpc, setup.test_set, setup.steps, Goal())
    simulator = setup.robust_setup.evaluator(setup.mpc, baseline).simulator
    estimator = setup.robust_setup.estimator(setup.mpc, setup.view)
    gains = [[{"r": 0.4, "d": -1.0, "effort": 0.3}.get(name, 0.0)] for name in setup.view.variables]
    law = Controller(
        [Affine(np.array(gains), np.zeros(1))], setup.interface, {}, estimator=estimator
    )
    in_c = as_shipped(law, setup.interface.region, "float", "double")
    rows = np.array([5, 0, 3])
    for warm_up in (0, 3):
        found = []
        for native in (None, in_c):
            feedback = explicit(native or law, setup.view, setup.interface, estimator, native)
            runs = simulator.draw(np.arange(6))
            batch = RobustBatch(simulator.changed(warm_up=warm_up), runs, feedback)
            noisy = batch.noisy()
            batch.keep(rows)
            found.append([noisy.x_star, noisy.estimated, batch.noise_free(30).trajectory.x])
        for expected, compiled in zip(*found, strict=True):
            np.testing.assert_allclose(compiled, expected, atol=1e-4)


def test_the_optimizer_finds_a_violation_between_the_ends_of_an_uncertain_constant(tmp_path):
    """With u = 0, x passes its bound only from near one corner, and for g within 0.14 of 0.8."""
    settings = SCALAR | {
        "states": {"x": {"sample": [-1, 0.9], "bounds": [None, 0.98]}},
        "parameters": {name: {"sample": [-1, 1]} for name in "yzw"},
        "define": {"g": 1},
        "next": {"x": "u + (y + z + w - x) / 4 * (1 - (g - 0.8)^2)"},
        "uncertain": {"g": [0.3, 1.3]},
        "closed_loop": {"noise": 0, "steps": 12},
    }
    validate = RobustValidation(settings, tmp_path)
    verdict = validate(lambda x: 0 * x[:, :1], cost_ratio=1e6, worst_cost_ratio=1e6)
    assert (verdict.verdict, verdict.faults) == ("fail", ["overstep"])
    assert start_of(verdict) == pytest.approx([-1, 1, 1, 1, 0.8], abs=0.14)
