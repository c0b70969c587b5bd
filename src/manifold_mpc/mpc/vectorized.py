"""A CasADi function as C that works on four rows at once, several times as fast as CasADi's own.

No arithmetic is reordered or fused, so the results equal the interpreter's.
"""

import ctypes
import tempfile
from collections.abc import Callable
from pathlib import Path

import casadi as ca

from manifold_mpc.compiler import CompilerError, shared_library

LANES = 4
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
_HEAD = """#include <math.h>
typedef double V __attribute__((vector_size(32)));
typedef long long I __attribute__((vector_size(32)));
#define IF(mask, a) ((V)((I)(mask) & (I)(a)))
#define PICK(mask, a, b) ((V)(((I)(mask) & (I)(a)) | (~(I)(mask) & (I)(b))))
#define EACH(f, ...) static __attribute__((noinline)) V each_##f(V a, V b) \\
    { for (int i = 0; i < 4; i++) a[i] = f(__VA_ARGS__); return a; }
"""


def vectorized(function: ca.Function) -> Callable[..., None]:
    """Takes a number of rows that is a multiple of LANES, the arguments, and the result's array."""
    source = _source(function)
    try:  # the library is made and used by one process, so it may be for this processor alone
        code = shared_library(source, "-O1", "-ffp-contract=off", "-march=native")
    except CompilerError:
        code = shared_library(source, "-O1", "-ffp-contract=off")
    with tempfile.TemporaryDirectory() as folder:
        (library := Path(folder, "rows.so")).write_bytes(code)
        run = ctypes.CDLL(str(library)).run
    run.argtypes = [ctypes.c_int, *[ctypes.c_void_p] * (function.n_in() + 1)]
    return lambda rows, *arrays: run(rows // LANES, *[each.ctypes.data for each in arrays])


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
    each = "for (int j = 0; j < {}; j++) for (int i = 0; i < 4; i++)"
    return "\n".join(
        [
            _HEAD,
            *[
                f"EACH({f}, a[i]{', b[i]' * (f in ('pow', 'atan2'))})"
                for f in sorted({*_BY_LANE.values()})
            ],
            f"void run(int blocks, {pointers}double *out) {{",
            "const V one = {1, 1, 1, 1};",
            "for (int row = 0; row < 4 * blocks; row += 4) {",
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
