"""From measurements to control inputs, in Python and in C. The laws are written by hand."""

import numpy as np
import pytest
from export.deployment import LAW, STEP, TANKS, InC, deployed
from scipy.integrate import solve_ivp
from scipy.linalg import solve_discrete_are

from manifold_mpc.config.sampling import History
from manifold_mpc.export.verification import timing
from manifold_mpc.runtime.layers import Circle


@pytest.fixture(params=["python", "c"])
def start(request, tmp_path):
    def begin(*arguments, **more):
        controller = deployed(tmp_path, *arguments, **more)
        return controller.start() if request.param == "python" else InC(tmp_path)

    return begin


def run(loop, references, x=(0, 0), load=0.0, gain=1.0, missing=()):
    x, rows = np.array(x, float), []
    for k, r in enumerate(references):
        (u,) = loop([np.nan if k in missing else x[1]], [r])
        rows.append([x[1], u, loop.status])
        x = STEP[:2] @ [*x, load, gain * u]
    return np.array(rows).T


def test_a_linear_model_gets_the_kalman_filter(tmp_path):
    controller, rng = deployed(tmp_path, TANKS, LAW), np.random.default_rng(0)
    a, h, loop = STEP[:3, :3], np.array([0, 1.0, 0]), controller.start()
    p = solve_discrete_are(a.T, h[:, None], np.diag([0.01, 0.01, 0.03]) ** 2, [[0.05**2]])
    gain, estimate = p @ h / (h @ p @ h + 0.05**2), np.zeros(3)
    for y in rng.normal(1, 0.3, 200):
        estimate = estimate + gain * (y - estimate[1])
        (u,) = loop([y], [1])
        last, estimate = estimate, a @ estimate + STEP[:3, 3] * u
    assert [loop.estimate[name] for name in "abd"] == pytest.approx(last, abs=1e-9)
    assert (controller.dt, loop.measurements, loop.references) == (0.5, ["b"], ["r"])


@pytest.mark.parametrize("method", ["rk4", "collocation"])
@pytest.mark.slow
def test_a_nonlinear_model_is_followed_through_a_nonlinear_sensor_and_a_delay(
    tmp_path, start, method
):
    settings = TANKS | {"linear": None, "sensors": {"y": 0}, "define": {"y": "exp(b)"}}
    settings |= {"ode": {"a": "-sinh(a) + u * (1 + d / 2)", "b": "tanh(a) - b / 2"}}
    settings |= {"inputs": {"u": {"bounds": [-3, 3], "delay": 2}}, "references": {}}
    settings |= {"cost": {"stage": "b^2"}, "integrator": {"method": method, "tolerance": 1e-5}}
    loop = start(
        settings, [0.3, 0, 1, 0, 0], 0.2
    )  # the control input shows the estimate of a and d
    x, sent = np.array([1.5, 0.1]), [0.0, 0.0]
    for _ in range(80):
        sent += [*loop([np.exp(x[1])])]
        a, push = x[0], sent[-3] * (1 + 0.6 / 2)
        x = solve_ivp(
            lambda _, x, u=push: [u - np.sinh(x[0]), np.tanh(x[0]) - x[1] / 2],
            (0, 0.5),
            x,
            rtol=1e-9,
        ).y[:, -1]
    assert sent[-1] == pytest.approx(0.3 * a + 0.6 + 0.2, abs=1e-3)


@pytest.mark.parametrize(("load", "gain"), [(0.7, 1), (0, 0.7), (-0.4, 1.3)])
@pytest.mark.slow
def test_a_load_a_wrong_gain_and_the_laws_own_error_leave_no_offset(start, load, gain):
    b, _, status = run(start(TANKS, LAW, 0.05), [1.2] * 250, load=load, gain=gain)
    assert abs(b[-1] - 1.2) < 1e-4  # the error of 0.05 alone would leave 0.02
    assert status[-1] == 0


def test_a_set_point_is_met_even_with_nothing_to_estimate(start):
    b, *_ = run(
        start(
            TANKS | {"estimate": {}, "parameters": {}, "linear": TANKS["linear"] | {"E": None}},
            LAW[:3],
        ),
        [1.2] * 300,
        load=0.05,
    )
    assert abs(b[-1] - 1.2) < 1e-4


@pytest.mark.parametrize("beyond", [1.05, 2])
@pytest.mark.slow
def test_nothing_winds_up_at_an_input_bound(start, beyond):
    settings = TANKS | {"inputs": {"u": {"bounds": [-1, 1]}}}
    short, long = (
        run(start(settings, LAW), [beyond] * steps + [0.3] * 40, x=(1, 1)) for steps in (14, 2000)
    )
    assert (long[1, 50:2000] == 1).all()
    assert long[0, -40:] == pytest.approx(short[0, -40:], abs=1e-3)
    assert long[0, -40:].min() > 0.3 - 0.1


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.slow
def test_a_law_that_stops_short_on_a_bound_still_meets_its_set_point(start, side):
    """Alone, the law asks for an input beyond the bound, which holds the level at 1."""
    settings = TANKS | {"inputs": {"u": {"bounds": sorted([1, 1 + 2 * side])}}}
    loop = start(settings, LAW, bias=-0.07 * side)
    b, u, _ = run(loop, [1 + 0.02 * side] * 300, x=(1, 1))
    assert u[10] == 1
    assert b[-1] == pytest.approx(1 + 0.02 * side, abs=1e-4)


@pytest.mark.slow
def test_nothing_winds_up_just_short_of_a_set_point(start):
    settings = TANKS | {"inputs": {"u": {"bounds": [-1, 1]}}}
    _, u, _ = run(start(settings, LAW), [1.05] * 300 + [0.98] * 2, x=(1, 1))
    assert u[-2] == pytest.approx(1 - 2.5 * 0.02, abs=1e-3)
    loop = start(settings, LAW)
    run(loop, [1.05] * 300, x=(1, 1))
    b, *_ = run(loop, [1.05] * 40, x=(1, 1), load=0.08)  # which brings it within reach
    assert b.max() < 1.05 + 0.015


@pytest.mark.slow
def test_a_missing_measurement_is_predicted_and_reported(start):
    references = [1.0] * 60 + [0.4] * 14
    whole, gaps = (
        run(start(TANKS, LAW), references, load=0.5, missing=m) for m in ((), range(58, 70))
    )
    assert gaps[:2] == pytest.approx(whole[:2], abs=2e-3)
    assert np.flatnonzero(gaps[2].astype(int) & 4).tolist() == list(range(58, 70))


@pytest.mark.parametrize("code", [-9999, 3e38])
@pytest.mark.slow
def test_a_fault_code_counts_as_a_missing_measurement(start, code):
    answers = []
    for bad in (np.nan, code):
        loop = start(TANKS, LAW)
        answers.append([(loop([y], [1])[0], loop.status) for y in (1, bad, 1.1)])
    assert answers[0] == answers[1]


@pytest.mark.slow
def test_a_long_outage_of_an_unstable_plant_is_recovered_from(start):
    settings = TANKS | {"linear": TANKS["linear"] | {"A": [[-1, 0], [0.5, 0.5]]}}
    loop = start(settings, [-1.5, -4, 0, -1])
    for y in [0.0] + [np.nan] * 2000:
        loop([y], [0])
    assert loop([0.1], [0])[0] == pytest.approx(-0.4, abs=0.1)


@pytest.mark.slow
def test_taking_over_from_manual_control_is_bumpless(start):
    loop, b = start(TANKS, LAW), 0.8 + 0.6
    for _ in range(60):
        loop.follow([b], [b], [0.8])
    assert loop([b], [b])[0] == pytest.approx(0.8, abs=1e-3)
    assert abs(start(TANKS, LAW)([b], [b])[0] - 0.8) > 0.3


def test_a_call_that_cannot_be_served_changes_nothing(tmp_path):
    controller = deployed(tmp_path, TANKS, LAW)
    loop, in_c, expected = controller.start(), InC(tmp_path), controller.start()([1], [1])
    for y, r, message in [([np.nan], [1], "first measurements"), ([1], [np.inf], "finite values")]:
        with pytest.raises(ValueError, match=message):
            loop(y, r)
        assert np.isnan(in_c(y, r)).all()
        assert in_c.status == -1
    with pytest.raises(ValueError, match="must hold b; got 2"):
        loop([1, 2], [1])
    assert [loop([1], references=[1])[0], in_c([1], [1])[0]] == pytest.approx([expected[0]] * 2)


def test_without_sensors_the_loop_keeps_histories_and_past_inputs(start):
    settings = {k: v for k, v in TANKS.items() if k not in ("sensors", "estimate")}
    settings |= {"inputs": {"u": {"bounds": [-3, 3], "delay": 2}}}
    # b and two lags, two lags of u, history_length, r, d, u_previous2, u_previous
    w = np.array([0.1, -0.2, 0.3, 0.15, -0.25, 0.05, 0.2, -0.1, 0.35, -0.3])
    loop, ys, us = start(settings, w, view=History(measure=["b"], history=2)), [0.5] * 2, [0.0] * 2
    for k, y in enumerate([0.5, -1, 2, np.nan, 0.3]):
        ys.append(ys[-1] if np.isnan(y) else y)
        us.append(w @ [*ys[:-4:-1], *us[:-3:-1], min(k, 2), 1, 0.5, *us[-2:]])
        assert loop([y], [1, 0.5])[0] == pytest.approx(us[-1], abs=1e-6)


@pytest.mark.slow
def test_an_angle_gives_the_same_input_a_period_later_and_its_sensor_may_wrap(tmp_path, start):
    settings = {
        "states": {"a": {"sample": [-3, 3], "period": "2*pi"}, "w": {"sample": [-2, 2]}},
        "inputs": {"u": {"bounds": [-9, 9]}},
        "next": {"a": "a + 0.5 * w", "w": "w"},
        "horizon": 2,
        "cost": {"stage": "u^2 - cos(a)"},
        "define": {"compass": "a * 180 / pi"},
        "sensors": ["a", "compass"],
    }
    loop = start(settings, [1, 2, 3], front=[Circle(np.array([0]), np.ones(1))])
    for a in 0.6 * np.arange(100):
        (u,) = loop([a % (2 * np.pi), (np.degrees(a) + 180) % 360 - 180])
    assert u == pytest.approx(np.sin(a) + 2 * 1.2 + 3 * np.cos(a), abs=1e-4)
    plain = deployed(tmp_path, settings, [1, 0])
    assert plain([[1, 0], [1 + 2 * np.pi, 0], [1 - 40 * np.pi, 0]]) == pytest.approx(1)
    assert plain.in_region([1 + 2 * np.pi, 0])
    assert inputs_in_c(tmp_path, [[1 + 2 * np.pi, 0], [1 - 40 * np.pi, 0]]) == pytest.approx(
        1, abs=1e-5
    )


def inputs_in_c(folder, x):
    calls = timing.run(folder / "controller.c", "plant", np.array(x))
    assert not calls.codes.any()
    return calls.inputs
