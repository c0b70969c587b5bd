"""A controller as C99 and its header."""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from manifold_mpc.export.blocks import emit, table
from manifold_mpc.export.loop import loop
from manifold_mpc.export.projection import projection
from manifold_mpc.runtime.estimator import Estimator
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.runtime.layers import (
    Affine,
    Gaussian,
    Layer,
    Matern,
    Pyramid,
    apply,
    first_outputs,
    fold,
)
from manifold_mpc.runtime.moves import MoveSet

_SINGLE_TOLERANCE = 1e-4  # of the first move's range


@dataclass(frozen=True)
class Export:
    source: str
    header: str
    precision: str
    table_bytes: int


def export(
    system: str,
    layers: Sequence[Layer],
    interface: Interface,
    samples: np.ndarray,
    double: bool = False,
    move_set: MoveSet | None = None,
    enforced: Sequence[str] = (),
    estimator: Estimator | None = None,
) -> Export:
    """`samples` of x*, and points around them, decide whether float is precise enough inside.

    `enforced` names the constraints of `move_set`.
    """
    n_x, n_u = len(interface.variables), len(interface.inputs)
    # A variable such as 350 +- 1 loses its digits in float unless the offset goes first.
    origin = np.clip(0, *interface.region).astype(np.float32).astype(float)
    first = fold([Affine(np.eye(n_x), origin), *first_outputs(layers, n_u)])
    single = not double and _single_suffices(first, _probes(samples, interface) - origin, interface)
    code, precision = emit(first, n_x, single), "float" if single else "double"
    limits = {
        "region": interface.region,
        "reach": interface.reach,
        "origin": origin,
        "low": _rounded(interface.low, np.inf),
        "high": _rounded(interface.high, -np.inf),
    }
    step = ""
    if interface.previous_input:
        limits["max_step"] = _rounded(interface.max_step, -np.inf)
        step = _STEP_LIMIT.format(first=n_x - n_u)
    tables = [table("float", name, values, True) for name, values in limits.items()]
    if interface.turns is not None:
        tables.append(table("double", "turns", interface.turns, False))
    source = _SOURCE.format(
        wrap=_WRAP * (interface.turns is not None),
        system=system,
        precision=precision,
        tables="\n".join([*tables, *code.tables]),
        n_x=n_x,
        n_u=n_u,
        body="\n".join(f"    {line}".rstrip() for line in code.lines),
        out=code.value,
        step=step,
        projection=projection(move_set, n_x) if move_set else "",
        project=_PROJECT.format(n_u=n_u, step=_STEP_BOX.format(first=n_x - n_u) * bool(step))
        if move_set
        else "",
    )
    stepping, declarations = loop(system, interface, estimator)
    header = _header(system, interface, precision, enforced, declarations)
    return Export(source + stepping, header, precision, code.table_bytes)


def with_verdict(exported: Export, system: str, verdict: str, reason: str) -> Export:
    """The verdict on top of the header, and as a macro that a build can refuse to go on without."""
    lines = textwrap.wrap(f"Verdict: {verdict}. {_comment(reason)}", 96, break_on_hyphens=False)
    macro = f"#define {system.upper()}_N"
    passed = f"#define {system.upper()}_PASSED {int(verdict == 'pass')}\n"
    header = exported.header.replace(macro, passed + macro, 1)
    return replace(exported, header="/* " + "\n * ".join(lines) + "\n */\n" + header)


def _comment(text: str) -> str:
    """Nothing is left that could end a comment, splice a line or form a trigraph."""
    return re.sub(r"[^ -~]|[\\?]", " ", text).replace("*/", "* /").replace("/*", "/ *")


def failed(system: str) -> Export:
    text = f'#error "This controller for {system} could not be fitted. The report says why."\n'
    return Export(text, text, "", 0)


def _rounded(values: np.ndarray, towards: float) -> np.ndarray:
    """To float, in one direction, so that a rounded limit is never looser."""
    near = values.astype(np.float32)
    looser = near < values if towards > 0 else near > values
    return np.where(looser, np.nextafter(near, np.float32(towards)), near).astype(float)


def _probes(samples: np.ndarray, interface: Interface) -> np.ndarray:
    """Rounding is worst where no sample lies: a polynomial's terms grow and cancel there."""
    centre, (low, high) = samples.mean(axis=0), interface.region
    inside = np.random.default_rng(0).uniform(low, high, (3000, len(centre)))
    further = np.clip(centre + 1.5 * (samples - centre), *interface.reach)
    return np.vstack([samples, inside, further]).astype(np.float32)


def _single_suffices(layers: list[Layer], x: np.ndarray, interface: Interface) -> bool:
    """A kernel sum cancels too much for float. Other maps are tried in it."""
    if any(isinstance(layer, Matern | Gaussian | Pyramid) for layer in layers):
        return False

    def single(layer: Layer) -> Layer:
        if not isinstance(layer, Affine):
            return layer
        return replace(
            layer, **{f.name: getattr(layer, f.name).astype("f4") for f in fields(layer)}
        )

    with np.errstate(all="ignore"):
        exact, rough = (
            np.clip(move, interface.low, interface.high)
            for move in (apply(layers, x), apply(list(map(single, layers)), x.astype("f4")))
        )
    return bool((np.abs(rough - exact) <= _SINGLE_TOLERANCE * np.ptp(exact, axis=0)).all())


def _header(
    system: str, interface: Interface, precision: str, enforced: Sequence[str], loop: str
) -> str:
    x = [
        f" *   x[{i}]  {name}, sampled in [{low:.6g}, {high:.6g}]"
        for i, (name, low, high) in enumerate(
            zip(interface.variables, *interface.region, strict=True)
        )
    ]
    u = [
        f" *   u[{i}]  {name}, within [{interface.low[i]:.6g}, {interface.high[i]:.6g}]"
        for i, name in enumerate(interface.inputs)
    ]
    notes = [" * Enforced: the inputs' bounds."]
    if np.isfinite(interface.max_step).any():
        notes.append(
            " * Enforced: each input's max_step from its previous value."
            if interface.previous_input
            else " * NOT enforced: max_step between calls, as x holds no previous input."
        )
    notes += [f" * Enforced on the next step, by projection: {_comment(each)}" for each in enforced]
    notes.append(
        f" * NOT enforced: {'other ' * bool(enforced)}state bounds and general constraints."
    )
    if interface.turns is not None:
        periods = zip(interface.variables, interface.turns[1], strict=True)
        notes += [f" * {name} has the period {each:.9g}." for name, each in periods if each]
    if history := interface.history:
        notes += [
            " *",
            " * <name>_lag<k> is the value k steps ago. history_length counts the earlier steps,",
            f" * up to {history['depth']}. For lags beyond it, repeat the oldest measurement,",
            f" * and give the inputs as {', '.join(f'{value:.9g}' for value in history['rest'])}.",
        ]
    return _HEADER.format(
        system=system,
        macro=system.upper(),
        precision=precision,
        lines="\n".join([*x, *u, " *", *notes]),
        infeasible=_INFEASIBLE * bool(enforced),
        n_x=len(x),
        n_u=len(u),
        loop=loop,
    )


_HEADER = """\
/* An explicit controller for {system}, generated by manifold-mpc.
 * C99 and libm only. Reentrant, allocates nothing, computes in {precision}.
 *
{lines}
 */
#ifndef {macro}_CONTROLLER_H
#define {macro}_CONTROLLER_H

#define {macro}_NX {n_x}
#define {macro}_NU {n_u}

#ifdef __cplusplus
extern "C" {{
#endif

/* Returns  0: fine.
 *          1: x is outside the sampled region; u is still within limits.{infeasible}
 *         -1: x is not finite; u is untouched. -ffast-math removes this check. */
int {system}_control(const float *x, float *u);

{loop}
#ifdef __cplusplus
}}
#endif

#endif
"""

_WRAP = """
        if (turns[1][j] > 0)
            value = (float)((double)value
                            - turns[1][j] * floor(((double)value - turns[0][j]) / turns[1][j]));"""

_STEP_LIMIT = """
        const float last = x[{first} + j];
        if (move < last - max_step[j]) move = last - max_step[j];
        if (move > last + max_step[j]) move = last + max_step[j];"""

_INFEASIBLE = """
 *          2: no move keeps the projected constraints; u breaks the worst of them least."""

_STEP_BOX = """
        lowest[j] = fminf(fmaxf(x[{first} + j] - max_step[j], low[j]), high[j]);
        highest[j] = fminf(fmaxf(x[{first} + j] + max_step[j], low[j]), high[j]);"""

_PROJECT = """
    float lowest[{n_u}], highest[{n_u}];
    for (int j = 0; j < {n_u}; j++) {{
        lowest[j] = low[j];
        highest[j] = high[j];{step}
    }}
    if (!project(x, u, lowest, highest)) return 2;"""

_SOURCE = """\
/* Generated by manifold-mpc. controller.h describes the arguments. */
#include "controller.h"

#include <math.h>
#include <string.h>

typedef {precision} real;

{tables}
{projection}
int {system}_control(const float *x, float *u)
{{
    int outside = 0;
    real h0[{n_x}];
    for (int j = 0; j < {n_x}; j++) {{
        float value = x[j];
        if (!isfinite(value)) return -1;{wrap}
        if (value < region[0][j] || value > region[1][j]) {{
            outside = 1;
            if (value < reach[0][j]) value = reach[0][j];
            if (value > reach[1][j]) value = reach[1][j];
        }}
        h0[j] = (real)value - (real)origin[j];
    }}
{body}

    for (int j = 0; j < {n_u}; j++) {{
        float move = (float){out}[j];
        if (isnan(move)) move = 0;{step}
        if (move < low[j]) move = low[j];
        if (move > high[j]) move = high[j];
        u[j] = move;
    }}{project}
    return outside;
}}
"""
