"""A CasADi function as C that works on several rows at once, many times as fast as CasADi's own.

No arithmetic is reordered or fused. The results equal the interpreter's, but for the last digit of
the functions that glibc has for vectors.
"""

import ctypes
from collections.abc import Callable

import casadi as ca
import numpy as np

from manifold_mpc.compiler import CompilerError, loaded_library

LANES = 8
_AT_ONCE = {
    ca.OP_ADD: "{} + {}",
    ca.OP_SUB: "{} - {}",
    ca.OP_MUL: "{} * {}",
    ca.OP_DIV: "{} / {}",
    ca.OP_NEG: "-{}",
    ca.OP_SQ: "{0} * {0}",
    ca.OP_TWICE: "{0} + {0}",
    ca.OP_INV: "one / {}",
    ca.OP_LT: "IF({} < {}, one)",
    ca.OP_LE: "IF({} <= {}, one)",
    ca.OP_EQ: "IF({} == {}, one)",
    ca.OP_NE: "IF({} != {}, one)",
    ca.OP_NOT: "IF({} == 0, one)",
    ca.OP_AND: "IF(({} != 0) & ({} != 0), one)",
    ca.OP_OR: "IF(({} != 0) | ({} != 0), one)",
    ca.OP_IF_ELSE_ZERO: "IF({} != 0, {})",
    ca.OP_SIGN: "IF({0} > 0, one) - IF({0} < 0, one)",
    ca.OP_FMIN: "PICK(({0} < {1}) | ({1} != {1}), {0}, {1})",
    ca.OP_FMAX: "PICK(({0} > {1}) | ({1} != {1}), {0}, {1})",
}
_NAMES = "exp log sqrt fabs sin cos tan asin acos atan sinh cosh tanh asinh erf pow atan2"
_BY_LANE = {getattr(ca, f"OP_{name.upper()}"): name for name in _NAMES.split()} | {
    ca.OP_CONSTPOW: "pow"
}
_IN_GLIBC = {"exp": "v", "log": "v", "sin": "v", "cos": "v", "pow": "vv"}
_HEAD = """#include <math.h>
#ifdef __AVX512F__
#define W 8
#define GLIBC(name) _ZGVeN8##name
#else
#define W 4
#define GLIBC(name) _ZGVdN4##name
#endif
typedef double V __attribute__((vector_size(8 * W)));
typedef long long I __attribute__((vector_size(8 * W)));
#define IF(mask, a) ((V)((I)(mask) & (I)(a)))
#define PICK(mask, a, b) ((V)(((I)(mask) & (I)(a)) | (~(I)(mask) & (I)(b))))
#define EACH(f, ...) static __attribute__((noinline)) V each_##f(V a, V b) \\
    { for (int i = 0; i < W; i++) a[i] = f(__VA_ARGS__); return a; }
#if defined(__GLIBC__) && defined(__AVX2__)
#define WHOLE(f, name, ...) V GLIBC(name)(V, V); \\
    static V each_##f(V a, V b) { return GLIBC(name)(a, b); }
#else
#define WHOLE(f, name, ...) EACH(f, __VA_ARGS__)
#endif
"""


def vectorized(function: ca.Function) -> Callable[..., None]:
    """Takes a number of rows that is a multiple of LANES, the arguments, and the result's array."""
    source = _source(function)
    try:  # the library is made and used by one process, so it may be for this processor alone
        run = loaded_library(source, "-O1", "-ffp-contract=off", "-march=native").run
    except CompilerError:
        run = loaded_library(source, "-O1", "-ffp-contract=off").run
    run.argtypes = [ctypes.c_int, *[ctypes.c_void_p] * (function.n_in() + 1)]
    return lambda rows, *arrays: run(rows, *map(_address, arrays))


def _address(array: np.ndarray) -> int:
    try:  # several times as fast, but only for an array that has entries and may be written
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    except (TypeError, ValueError):
        return array.ctypes.data


def _source(function: ca.Function) -> str:
    lines, width = [], function.nnz_out(0)
    for k in range(function.n_instructions()):
        kind, reads = function.instruction_id(k), function.instruction_input(k)
        writes, operands = function.instruction_output(k), [f"w{i}" for i in reads]
        if kind == ca.OP_OUTPUT:
            lines.append(f"found[{writes[1]}] = {operands[0]};")
            continue
        if kind == ca.OP_INPUT:
            value = f"given{reads[0]}[{reads[1]}]"
        elif kind == ca.OP_CONST:
            number = function.instruction_constant(k).hex()
            value = f"one * {number.replace('inf', 'INFINITY').replace('nan', 'NAN')}"
        elif kind in _AT_ONCE:
            value = _AT_ONCE[kind].format(*operands)
        elif kind in _BY_LANE:
            value = f"each_{_BY_LANE[kind]}({operands[0]}, {operands[-1]})"
        else:
            raise CompilerError("the model has an operation that is not written as C")
        lines.append(f"w{writes[0]} = {value};")
    sizes = {i: function.nnz_in(i) for i in range(function.n_in())}
    pointers = "".join(f"const double *in{i}, " for i in sizes)
    each = "for (int j = 0; j < {}; j++) for (int i = 0; i < W; i++)"
    return "\n".join(
        [
            _HEAD,
            *[
                (f"WHOLE({f}, {_IN_GLIBC[f]}_{f}" if f in _IN_GLIBC else f"EACH({f}")
                + f", a[i]{', b[i]' * (f in ('pow', 'atan2'))})"
                for f in sorted({*_BY_LANE.values()})
            ],
            f"void run(int rows, {pointers}double *out) {{",
            "const V one = (V){0} + 1;",
            "for (int row = 0; row < rows; row += W) {",
            f"V found[{width}], {', '.join(f'w{i}' for i in range(function.sz_w()))};",
            *[
                f"V given{i}[{n + 1}]; {each.format(n)} "
                f"given{i}[j][i] = in{i}[(row + i) * {n} + j];"
                for i, n in sizes.items()
            ],
            *lines,
            f"{each.format(width)} out[(row + i) * {width} + j] = found[j][i];",
            "}}",
        ]
    )
