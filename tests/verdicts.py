"""Helpers for the tests of validation."""

from helpers import interface_of, mpc_of

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.features.view import View
from manifold_mpc.seeds import generator
from manifold_mpc.validation.runs.test_set import draw_initial_states, solve_test_set
from manifold_mpc.validation.validator import Validator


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


def start_of(verdict):
    return [float(part.split(" = ")[1]) for part in verdict.start.split(", ")]
