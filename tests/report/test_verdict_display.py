"""What the terminal, the advice and the figure of a counterexample show of a verdict."""

from pathlib import Path

import numpy as np
import pytest

from manifold_mpc.config.controllers import Auto, Joint
from manifold_mpc.report.advice import advice
from manifold_mpc.report.figures import control
from manifold_mpc.report.figures.compared_run import compared_run
from manifold_mpc.report.findings import solver_agreement
from manifold_mpc.report.results import SystemResults
from manifold_mpc.report.terminal import verdict_lines
from manifold_mpc.report.verdict_table import requirement_rows
from manifold_mpc.scoring.results import Entry, PolicyError, Summary
from manifold_mpc.validation.metrics.requirements import Requirement
from manifold_mpc.validation.metrics.verdict import ComparedRun, Failure, Run, Signal, Verdict

STEPS = 1000
CHARGE = 1 - np.exp(-np.arange(STEPS + 1) / 100)
NO_SWEEP = {"through": None, "history": None, "size": None, "dimension": None, "repeat": 0}


def summary_of(verdict, recipe=None, **scores):
    names = {"parametrization": "alpha", "controller": "law", "definition": "law"}
    scores.setdefault("maps", {"law": {"obstacle": None}})
    entry = Entry(**names, **NO_SWEEP, recipe=recipe or Auto(), verdict=verdict, **scores)
    variables = {"states": ["charge"], "point": ["charge"], "inputs": ["current"]}
    return Summary(controllers=[entry], observers=[], recommended=0, dt=2.0, **variables)


def figures_of(fault, signal):
    """The figures of a charger whose fault lies between steps 20 and 30 of 1,000."""
    own, mpc = (Run(x=CHARGE[:, None].tolist(), u=[[u]] * STEPS) for u in (1.0, 0.9))
    curves = {"own": CHARGE.tolist(), "mpc": CHARGE.tolist()}
    run = ComparedRun(
        own=own,
        mpc=mpc,
        state=0,
        bounds=[(None, None), (0, 1)],
        outputs=[Signal(name="charge", set_point=[1.0] * (STEPS + 1), **curves)],
        failure=Failure(fault=fault, signal=signal, step=25, first=20, last=30),
    )
    summary = summary_of(Verdict(verdict="fail", reason="", faults=[fault], compared_run=run))
    return dict(control.figures({"summary": summary.model_dump()}))


def curve(axes, label):
    return next(line for line in axes.lines if line.get_label() == label).get_ydata()


def test_each_verdict_has_its_own_heading_and_a_row_for_each_requirement():
    rules = set()
    for word, holds, shown in [
        ("pass", True, "yes"),
        ("fail", False, "NO"),
        ("unknown", None, "unknown"),
    ]:
        row = Requirement(key="worst", holds=holds, threshold=1.05, measured=1.0625)
        verdict = Verdict(verdict=word, reason="The evidence.", requirements=[row])
        lines = list(verdict_lines("plant", summary_of(verdict), Path("results")))
        assert word.upper() in lines[0]
        rules.add(lines[0][0])
        index = next(i for i, line in enumerate(lines) if "Worst cost ratio" in line)
        assert lines[index].split()[-4:] == ["<=", "1.05", "1.0625", shown]
        assert "  The evidence." in lines[index:]
    assert len(rules) == 3


def test_a_requirement_that_was_tested_twice_shows_its_worse_result():
    feedback = {"condition": "with output feedback"}
    requirements = [
        Requirement(key="mean", holds=True, measured=1.008),
        Requirement(key="worst", holds=True, measured=1.01),
        Requirement(key="mean", holds=None, measured=1.007, **feedback),
        Requirement(key="worst", holds=True, measured=1.002, **feedback),
    ]
    rows = requirement_rows(Verdict(verdict="unknown", reason="", requirements=requirements))
    assert [(row.requirement, row.measured, row.holds) for row in rows] == [
        ("Mean cost ratio with output feedback", "1.007", "unknown"),
        ("Worst cost ratio", "1.01", "yes"),
    ]


@pytest.mark.slow
def test_a_short_violation_is_drawn_with_its_bound_over_the_time_in_which_it_happens():
    voltage = np.full(STEPS, 4.1)
    voltage[20:31] = 4.203
    name = r"voltage in $\unknown$"  # as mathematics, this could not be drawn
    signal = Signal(name=name, own=voltage.tolist(), mpc=[4.1] * STEPS, upper=[4.2] * STEPS)
    figures = figures_of("overstep", signal)
    assert list(figures) == ["failure-alpha-law"]  # `auto` alone needs none of the paper's
    figure = figures["failure-alpha-law"]
    figure.draw_without_rendering()
    zoomed, violation, whole, output, *_ = figure.axes
    start, end = zoomed.get_xlim()
    assert 20 < start < 40
    assert 60 < end < 80
    assert set(curve(zoomed, "bound")) == {4.2}
    assert curve(violation, "controller").max() == pytest.approx(0.003)
    assert whole.get_xlim() == (0, 2 * STEPS)
    assert set(curve(output, "set point")) == {1.0}


def test_overlapping_costs_are_drawn_as_their_difference():
    excess = 0.01 * np.clip(np.arange(STEPS + 1) - 20, 0, 10)
    cost = Signal(name="accumulated cost", own=(CHARGE + excess).tolist(), mpc=CHARGE.tolist())
    difference = curve(figures_of("worst", cost)["failure-alpha-law"].axes[1], "controller")
    assert difference[[0, -1]] == pytest.approx([0, 0.1])


def test_a_diverging_run_is_drawn_as_far_as_it_is_finite():
    own = [2.0**step for step in range(28)] + [1e308, np.inf] + [np.nan] * (STEPS - 30)
    figure = figures_of("diverges", Signal(name="charge", own=own, mpc=CHARGE.tolist()))
    figure["failure-alpha-law"].draw_without_rendering()
    assert 2**27 <= figure["failure-alpha-law"].axes[0].get_ylim()[1] < 2**28


@pytest.mark.parametrize(("new_error", "remedy"), [(9.0, "more data."), (1.1, "larger regressor")])
def test_the_advice_tells_overfitting_from_underfitting(new_error, remedy):
    errors = [
        PolicyError(split=split, input="current", step=0, mse=mse, variance=10)
        for split, mse in (("train", 1.0), ("unseen", new_error))
    ]
    verdict = Verdict(verdict="fail", reason="", faults=["mean"])
    assert remedy in advice(summary_of(verdict, Joint(), errors=errors))[-1]


def test_a_fault_of_the_c_code_is_not_blamed_on_rare_initial_states():
    (line,) = advice(summary_of(Verdict(verdict="fail", reason="", faults=["export"])))
    assert "C code" in line


def test_a_disagreement_with_ipopt_is_counted():
    counts = dict.fromkeys(["tie", "worse_optimum", "error", "inconclusive"], 0)
    check = {"solver": "Fatrop", "policies": 900, "sampled": 7}
    check |= {"max_cost_difference": 3e-8, "max_input_difference": 2e-6}
    check["findings"] = counts | {"agrees": 5, "better_optimum": 2}
    text = solver_agreement(SystemResults({"census": {"cross_check": check}}, None, {}))
    for part in ("7 of the 900", "agrees on 5", "For 2 it finds a better", "3.0e-08", "2.0e-06"):
        assert part in text
    assert solver_agreement(SystemResults({"census": {}}, None, {})) is None


@pytest.mark.parametrize(("on_model", "remedy"), [(True, "`back_off`"), (False, "`stress.starts`")])
def test_more_training_is_not_advised_if_only_the_true_plant_violates_a_limit(on_model, remedy):
    rows = [
        Requirement(key="overstep", holds=on_model),
        Requirement(key="overstep", holds=False, condition="with output feedback"),
    ]
    verdict = Verdict(verdict="fail", reason="", faults=["overstep"], requirements=rows)
    (line,) = advice(summary_of(verdict))
    assert remedy in line


def test_the_switches_of_a_run_that_never_settles_can_be_told_apart():
    relay = np.arange(STEPS + 1)[:, None] // 2 % 2
    each, total = Run(x=relay.tolist(), u=relay[1:].tolist()), relay.cumsum().tolist()
    cost = Signal(name="accumulated cost", own=total, mpc=total)
    run = ComparedRun(own=each, mpc=each, state=0, bounds=[(None, None), (0, 1)], cost=cost)
    summary = summary_of(Verdict(verdict="pass", reason="", compared_run=run))
    figure = compared_run(run, "law", summary, brief=False)
    (axes,) = (axes for axes in figure.axes if axes.get_title() == "current")
    assert 10 < np.count_nonzero(np.diff(curve(axes, "controller"))) < 40
