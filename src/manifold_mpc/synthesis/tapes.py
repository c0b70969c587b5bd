"""CasADi expressions as tapes, which need no CasADi to run."""

import casadi as ca
import numpy as np

from manifold_mpc.runtime.expressions.tape import OPERATIONS, Tape
from manifold_mpc.symbolic.degree import degree
from manifold_mpc.symbolic.operations import CODES, IDENTITIES


def record(values: ca.SX, inputs: ca.SX, max_operations: float = np.inf) -> Tape | None:
    """Records `values`, as a function of `inputs`, on a tape. Linear values need no operations.

    Returns None if it takes more than `max_operations`, or an operation that no tape can hold.
    """
    linear = [i for i in range(values.numel()) if degree(values[i], inputs) <= 1]
    others = [i for i in range(values.numel()) if i not in linear]
    function = ca.Function(
        "tape", [inputs], [ca.vertcat(ca.SX(0, 1), *[values[i] for i in others])], {"cse": True}
    )
    steps = range(function.n_instructions())
    if len(steps) > max_operations:
        return None
    constant_steps = {
        k: place
        for place, k in enumerate(k for k in steps if function.instruction_id(k) == ca.OP_CONST)
    }
    constants = [function.instruction_constant(k) for k in constant_steps]
    known = 1 + inputs.numel() + len(constants)
    tape: list[tuple[int, int, int]] = []
    places: dict[int, int] = {}
    results = {}
    for k in steps:
        kind = function.instruction_id(k)
        reads = function.instruction_input(k)
        writes = function.instruction_output(k)
        if kind == ca.OP_OUTPUT:
            results[others[writes[1]]] = places[reads[0]]
        elif kind == ca.OP_INPUT:
            places[writes[0]] = 1 + reads[1]
        elif kind == ca.OP_CONST:
            places[writes[0]] = 1 + inputs.numel() + constant_steps[k]
        elif kind in IDENTITIES:
            places[writes[0]] = places[reads[0]]
        elif kind in CODES:
            tape.append((CODES[kind], places[reads[0]], places[reads[1]] if reads[1:] else -1))
            places[writes[0]] = known + len(tape) - 1
        else:
            return None
    weights = np.zeros((values.numel(), known + len(tape)))
    weights[list(results), list(results.values())] = 1
    if linear:
        part = ca.vertcat(*[values[i] for i in linear])
        affine = ca.Function("affine", [inputs], [ca.horzcat(part, ca.jacobian(part, inputs))])
        weights[linear, : 1 + inputs.numel()] = affine(0).full()
    used = np.flatnonzero(weights.any(axis=0))
    operations = np.array(tape, int).reshape(-1, 3)
    return Tape(operations, np.array(constants, float), used, weights[:, used])


def replay(tape: Tape, size: int) -> ca.Function:
    """Undoes `record`, for a tape with so many inputs."""
    inputs = ca.SX.sym("inputs", size)
    kinds = [getattr(ca, f"OP_{name.upper()}") for name in OPERATIONS]
    values = [ca.SX(1), *ca.vertsplit(inputs), *map(ca.SX, tape.constants.tolist())]
    for code, a, b in tape.operations.tolist():
        kind, first = kinds[code], values[a]
        values.append(ca.SX.unary(kind, first) if b < 0 else ca.SX.binary(kind, first, values[b]))
    used = ca.vertcat(*[values[place] for place in tape.used])
    return ca.Function("replay", [inputs], [ca.sparsify(ca.DM(tape.weights)) @ used])
