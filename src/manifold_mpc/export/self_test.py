"""A test in the exported C, which holds the user's own build against the moves of Python."""

import numpy as np

from manifold_mpc.export.blocks import table
from manifold_mpc.export.replay import played
from manifold_mpc.runtime.controller import Controller

_POINTS, _STEPS = 6, 5
_TOLERANCE = 2e-3  # of a move's range


def self_test(system: str, controller: Controller, samples: np.ndarray) -> str:
    """It tries `_control` at some of the samples, and `_step` on a short, made-up run."""
    x = samples[np.linspace(0, len(samples) - 1, _POINTS).astype(int)].astype("f4").astype(float)
    moves = controller(samples)
    size = np.maximum(np.ptp(moves, axis=0), 1e-2 * np.abs(moves).max(axis=0) + 1e-30)
    seen = dict(zip(controller.variables, x[0], strict=True))
    references = [seen[name] for name in controller.start().references]
    y, rows = usual_measurements(controller, x[0]), []
    for k in range(_STEPS):
        rows.append([*y * (1 + 1e-3 * np.sin(k)), *references, *controller(x[0])])
    log = np.array(rows, "f4").astype(float)
    gappy = log.copy()
    gappy[-2, 0] = np.nan
    tables = {
        "test_points": np.hstack([x, controller(x)]),
        "test_run": np.hstack([log, played(controller, gappy)]),
        "test_tolerance": _TOLERANCE * size,
    }
    return _TEMPLATE.format(
        tables="\n".join(table("float", name, values, True) for name, values in tables.items()),
        system=system,
        macro=system.upper(),
        kept="double" if controller._estimator else "float",
        points=_POINTS,
        steps=_STEPS,
    )


def usual_measurements(controller: Controller, x: np.ndarray) -> np.ndarray:
    """Those at x*, or, with an estimator, those at the middle of the states' ranges."""
    count, estimator = len(controller.start().measurements), controller._estimator
    if not estimator:
        return x[:count]
    known = x[None, controller._interface.own :]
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
