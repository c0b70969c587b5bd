"""A test in the exported C, which holds the user's own build against the moves of Python."""

import numpy as np

from manifold_mpc.export.c.layers import table
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.interface import wrapped
from manifold_mpc.runtime.layers import apply

_POINTS, _STEPS = 6, 5
_TOLERANCE = 2e-3  # of a move's range


def ranges(moves: np.ndarray) -> np.ndarray:
    """What an error in each input is measured against. Not zero, even if the input never moves."""
    return np.maximum(np.ptp(moves, axis=0), 1e-2 * np.abs(moves).max(axis=0) + 1e-30)


def examples(controller: Controller, samples: np.ndarray) -> np.ndarray:
    """Rows of x* to test on. A move that is cut back to a limit would hide every fault."""
    x = samples.astype("f4").astype(float)
    moves = controller(x)
    free = np.isclose(
        apply(controller.parts.first_input_layers, wrapped(x, controller.parts.interface.turns)),
        moves,
        atol=0,
    )
    most = np.argsort(-free.sum(axis=1), kind="stable")[:_POINTS]
    rows = [*most, *free.argmax(axis=0), *moves.argmin(axis=0), *moves.argmax(axis=0)]
    return x[list(dict.fromkeys(rows))]


def replay_in_python(controller: Controller, log: np.ndarray) -> np.ndarray:
    """Python's moves for rows of measurements, references, and the move that was applied."""
    loop, moves = controller.start(), []
    n_y, n_u = len(loop.measurements), len(controller.inputs)
    for row in log:
        try:
            moves.append(loop(row[:n_y], row[n_y:-n_u]))
        except ValueError:  # the estimate has overflowed, which the verdict tells of
            break
        loop.past[0] = row[-n_u:]
    return np.reshape(moves, (-1, n_u))


def _run(controller: Controller, x: np.ndarray) -> np.ndarray:
    """A short, made-up run near x*: measurements, references, the moves applied, those expected."""
    seen = dict(zip(controller.variables, x, strict=True))
    rest = [*[seen[name] for name in controller.start().references], *controller(x)]
    y = nominal_measurements(controller, x)
    log = np.array([[*y * (1 + 1e-3 * np.sin(k)), *rest] for k in range(_STEPS)], "f4").astype(
        float
    )
    gappy = log.copy()
    gappy[-2, 0] = np.nan
    return np.hstack([log, replay_in_python(controller, gappy)])


def self_test(system: str, controller: Controller, samples: np.ndarray) -> str:
    """It tries `_control` at some of the samples, and `_step` on the run whose moves vary most."""
    x, n_u = examples(controller, samples), len(controller.inputs)
    moves = controller(x)
    starts = [*x[:_POINTS], controller.parts.interface.region.mean(axis=0)]
    runs = [_run(controller, each) for each in starts]
    tables = {
        "test_points": np.hstack([x, moves]),
        "test_run": max(runs, key=lambda run: len(np.unique(run[:, -n_u:]))),
        "test_tolerance": _TOLERANCE * ranges(moves),
    }
    return _TEMPLATE.format(
        tables="\n".join(table("float", name, values, True) for name, values in tables.items()),
        system=system,
        macro=system.upper(),
        kept="double" if controller.parts.estimator else "float",
        points=len(x),
        steps=_STEPS,
    )


def nominal_measurements(controller: Controller, x: np.ndarray) -> np.ndarray:
    """Those at x*, or, with an estimator, those at the middle of the states' ranges."""
    count, estimator = len(controller.start().measurements), controller.parts.estimator
    if not estimator:
        return x[:count]
    known = x[None, controller.parts.interface.n_observed :]
    return np.nan_to_num(estimator.sense(np.zeros((1, len(estimator.process))), known)[0, :count])


_TEMPLATE = """
{tables}

static int test_differs(const float *u, const float *expected)
{{
    for (int j = 0; j < {macro}_NU; j++)
        if (!finite_float(u[j]) || fabsf(u[j] - expected[j]) > test_tolerance[j]) return 1;
    return 0;
}}

int {system}_self_test(void)
{{
    enum {{ nx = {macro}_NX, nu = {macro}_NU, ny = {macro}_NY, given = ny + {macro}_NR }};
    const volatile uint32_t no_number = 0x7fc00000u;
    const uint32_t missing = no_number;
    float point[nx + nu], row[given + 2 * nu], u[nu];
    int faults = 0;
    {system}_state state;
    for (int i = 0; i < {points}; i++) {{
        for (int j = 0; j < nx + nu; j++) point[j] = test_points[i][j];
        faults += {system}_control(point, u) < 0 || test_differs(u, point + nx);
    }}
    memcpy(point, &missing, sizeof missing);
    faults += {system}_control(point, u) != -1;
    {system}_init(&state);
    for (int i = 0; i < {steps}; i++) {{
        for (int j = 0; j < given + 2 * nu; j++) row[j] = test_run[i][j];
        if (i == {steps} - 2) memcpy(row, &missing, sizeof missing);
        faults += {system}_step(&state, row, row + ny, u) < 0 || test_differs(u, row + given + nu);
        for (int j = 0; j < nu; j++) state.past[0][j] = ({kept})row[given + j];
    }}
    return faults;
}}
"""
