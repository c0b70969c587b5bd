"""The self-test in the C code, which compares the user's own build with Python's results."""

import numpy as np

from manifold_mpc.export.c import ties
from manifold_mpc.export.c.loop import state_type
from manifold_mpc.export.c.syntax import render
from manifold_mpc.nn.heads import scores_at
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.feedback import OutputFeedback
from manifold_mpc.runtime.interface import wrapped
from manifold_mpc.runtime.layers import apply

_POINTS = 6  # at which the fewest inputs saturate
_STEPS = 5  # of the test run
_TOLERANCE = 2e-3  # of a control input's range


def render_self_test(name: str, controller: Controller, samples: np.ndarray) -> str:
    """Renders `_self_test`, which calls `_control` at some samples and `_step` on a short run."""
    x = examples(controller, samples)
    u = controller(x)
    n_u = len(controller.inputs)
    points = [*x[:_POINTS], controller.parts.interface.region.mean(axis=0)]
    runs = [_test_run(controller, point) for point in points]
    run, is_clear = max(runs, key=lambda each: (each[1].sum(), len(np.unique(each[0][:, -n_u:]))))
    return render(
        "self_test.c.j2",
        name,
        points=np.hstack([x, u]),
        run=run,
        tied_steps=np.flatnonzero(~is_clear),
        tolerance=_TOLERANCE * input_ranges(u),
        steps=_STEPS,
        is_tunable=bool(controller.tunable),
        real=state_type(controller.parts),
    )


def input_ranges(u: np.ndarray) -> np.ndarray:
    """Returns the scale for errors in each control input: its range, but never zero."""
    return np.maximum(np.ptp(u, axis=0), 1e-2 * np.abs(u).max(axis=0) + 1e-30)


def examples(controller: Controller, samples: np.ndarray) -> np.ndarray:
    """Chooses the rows of x* to test on. Most are unsaturated, as saturation would hide errors.

    Each head that the samples use has a row, and no row is on a jump.
    """
    parts = controller.parts
    x = samples.astype("f4").astype(float)
    if ties.can_jump(controller):
        x = _away_from_jumps(controller, x)
    u = controller(x)
    unconstrained = apply(parts.first_input_layers, wrapped(x, parts.interface.turns))
    unsaturated = np.isclose(unconstrained, u, atol=0)
    order = np.argsort(-unsaturated.sum(axis=1), kind="stable")
    rows = [*order[:_POINTS], *unsaturated.argmax(axis=0), *u.argmin(axis=0), *u.argmax(axis=0)]
    if ties.can_jump(controller):
        chosen = scores_at(controller, x).argmax(axis=1)
        rows += [order[chosen[order] == head][0] for head in np.unique(chosen)]
    return x[list(dict.fromkeys(rows))]


def _away_from_jumps(controller: Controller, x: np.ndarray) -> np.ndarray:
    """Returns the rows that are not on a jump, or if there are none, random ones in the region."""
    low, high = controller.parts.interface.region
    others = np.random.default_rng(0).uniform(low, high, (100, len(low))).astype("f4")
    for rows in (x, others.astype(float)):
        possible = ties.possible_inputs(controller, rows, controller(rows), rounding=_TOLERANCE)
        if (is_clear := _all_alike(possible)).any():
            return rows[is_clear]
    return x


def _all_alike(possible: np.ndarray) -> np.ndarray:
    """Marks the rows at which all possible control inputs are the same."""
    return np.isclose(possible, possible[0], rtol=1e-9, atol=0).all(axis=(0, 2))


def nominal_measurements(controller: Controller, x: np.ndarray) -> np.ndarray:
    """Returns the measurements at x*, or with an estimator those in the middle of the ranges."""
    n_y = len(controller.start().measurements)
    estimator = controller.parts.estimator
    if not estimator:
        return x[:n_y]
    known = x[None, controller.parts.interface.n_observed :]
    middle = np.zeros((1, len(estimator.process)))
    return np.clip(np.nan_to_num(estimator.sense(middle, known)[0, :n_y]), *estimator.valid)


def replay_in_python(controller: Controller, log: np.ndarray) -> np.ndarray:
    """Returns Python's control inputs for the rows of a log.

    A row has the measurements, the references, any tuned values, and the applied inputs.
    """
    return possible_in_replay(controller, log)[0]


def possible_in_replay(
    controller: Controller, log: np.ndarray, rounding: float = ties.ROUNDING
) -> np.ndarray:
    """Returns the same, followed by the alternatives of `ties.possible_inputs`."""
    loop, can_jump = controller.start(), ties.can_jump(controller)
    n_y, n_u = len(loop.measurements), len(controller.inputs)
    first_tuned, tuning = n_y + len(loop.references), controller.parts.interface.tuning
    inputs, seen = [], []
    for row in log:
        if tuning:
            values = np.clip(row[first_tuned:-n_u], *tuning.ranges)  # they were rounded to float
            loop.tune(**dict(zip(tuning.names, values, strict=True)))
        try:
            inputs.append(loop(row[:n_y], row[n_y:first_tuned]))
        except ValueError:  # the estimate has overflowed, which the verdict reports
            break
        loop.past[0] = row[-n_u:]
        if can_jump:
            seen.append(_x_star(controller, loop))
    u = np.reshape(inputs, (-1, n_u))
    if not seen:
        return u[None]
    return ties.possible_inputs(controller, np.array(seen), u, in_loop=True, rounding=rounding)


def _x_star(controller: Controller, loop: OutputFeedback) -> np.ndarray:
    """Returns what the control law was given at the loop's last call, with any integral action."""
    x, estimator = np.array(list(loop.estimate.values())), controller.parts.estimator
    if estimator:
        x[controller.parts.interface.n_observed :] += loop.get_state()["trim"] @ estimator.trims
    return x


def _test_run(controller: Controller, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Makes up a run near x*, and marks the steps that are not on a jump.

    A row has the measurements, the references, the applied and the expected inputs.
    """
    values = dict(zip(controller.variables, x, strict=True))
    references = [values[name] for name in controller.start().references]
    references += [np.clip(values[name], *ends) for name, ends in controller.tunable.items()]
    y, u = nominal_measurements(controller, x), controller(x)
    rows = [[*y * (1 + 1e-3 * np.sin(k)), *references, *u] for k in range(_STEPS)]
    log = np.array(rows, "f4").astype(float)
    if estimator := controller.parts.estimator:
        log[:, : len(y)] = np.clip(log[:, : len(y)], *estimator.valid).astype("f4")
    with_dropout = log.copy()
    with_dropout[-2, 0] = np.nan
    possible = possible_in_replay(controller, with_dropout, rounding=_TOLERANCE)
    return np.hstack([log, possible[0]]), _all_alike(possible)
