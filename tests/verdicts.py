"""Helpers for the tests of validation."""

from helpers import interface_of, mpc_of, system_of

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.features.view import View
from manifold_mpc.seeds import generator
from manifold_mpc.validation.robust.settings import RobustSettings
from manifold_mpc.validation.runs.test_set import draw_initial_states, solve_test_set
from manifold_mpc.validation.validator import RobustSetup, Validator

# The block T is to get hotter than the unmeasured element H allows, so the MPC holds u at 200.
HEATER = {
    "states": {"H": {"sample": [20, 180], "bounds": [None, 200]}, "T": {"sample": [20, 100]}},
    "inputs": {"u": {"bounds": [0, 250]}},
    "define": {"gain": 1},
    "next": {"H": "gain * u", "T": "0.5 * T + 0.25 * H"},
    "horizon": 3,
    "cost": {"stage": "(T - 120)^2 + 1e-4 * u^2"},
    "sensors": {"T": 0},
    "uncertain": {"gain": [0.92, 1.08]},
    "closed_loop": {"noise": 0, "steps": 16},
}
# Its element keeps its heat, which takes the estimator two readings to find.
SLOW_HEATER = HEATER | {"next": HEATER["next"] | {"H": "0.9 * H + u"}, "uncertain": {}}


def consistent(verdict):
    """Checks that the table of requirements agrees with the verdict, and returns the verdict."""
    results = {row.holds for row in verdict.requirements}
    expected = "fail" if False in results else "unknown" if None in results else "pass"
    assert verdict.requirements
    assert verdict.verdict == expected
    assert set(verdict.faults) <= {row.key for row in verdict.requirements if row.holds is False}
    for row in verdict.requirements:
        if row.holds is not None and row.threshold is not None:
            sign = -1 if row.at_least else 1
            assert row.holds == (sign * row.measured <= sign * row.threshold), row
    return verdict


def validator_of(settings, starts=2000, sample=40, view=None, steps=40, **goal):
    mpc = mpc_of(settings)
    found, _ = solve_test_set(mpc, draw_initial_states(mpc, starts, generator(0)), sample, steps)
    seen = View(mpc.model, view or list(mpc.model.problem.states))
    return Validator(mpc, seen, found, Goal(**goal), steps)


def validate(validator, law):
    return consistent(validator.validate(law, interface_of(len(validator.view.variables))).verdict)


def robust_settings(system):
    return RobustSettings(
        output_feedback=system.output_feedback,
        plant=system.true_plant(),
        closed_loop=system.closed_loop,
        seed=0,
        sample=30,
    )


class RobustValidation:
    """Validates laws of all states, with the system's sensors, noise and uncertain constants."""

    def __init__(self, settings, folder):
        system, self.mpc = system_of(settings), mpc_of(settings)
        self.steps = system.closed_loop.steps
        self.test_set, _ = solve_test_set(
            self.mpc, draw_initial_states(self.mpc, 2000, generator(0)), 40, self.steps
        )
        self.test_set.save(folder / "pace.npz")
        self.robust_setup, self.view = (
            RobustSetup(robust_settings(system), folder / "pace.npz", []),
            View(self.mpc.model, list(system.states)),
        )
        self.interface = self.view.interface(1, self.mpc.model.box)

    def __call__(self, law, mismatch=True, **goal):
        robust_setup = self.robust_setup if mismatch else None
        validator = Validator(
            self.mpc, self.view, self.test_set, Goal(**goal), self.steps, robust_setup
        )
        return consistent(validator.validate(law, self.interface).verdict)


def start_of(verdict):
    return [float(part.split(" = ")[1]) for part in verdict.start.split(", ")]
