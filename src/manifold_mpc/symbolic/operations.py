"""Which CasADi operations a tape can hold."""

import casadi as ca

from manifold_mpc.runtime.expressions.tape import OPERATIONS

CODES = {getattr(ca, f"OP_{name.upper()}"): code for code, name in enumerate(OPERATIONS)}
CODES[ca.OP_CONSTPOW] = CODES[ca.OP_POW]
NAMES = {kind: list(OPERATIONS)[code] for kind, code in CODES.items()}
IDENTITIES = {ca.OP_ASSIGN, ca.OP_LIFT, ca.OP_PRINTME}  # each gives its first operand
_KNOWN = {*CODES, *IDENTITIES, ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT}


def unsupported(expression: ca.SX) -> str | None:
    """Names what the expression uses that no tape can hold, if there is any such thing."""
    function = ca.Function("walk", ca.symvar(expression), [expression])
    kinds = {function.instruction_id(k) for k in range(function.n_instructions())} - _KNOWN
    if ca.OP_CALL in kinds:
        called = function.find_functions(0)[0]
        return f"the CasADi function {called.name()!r} ({called.class_name()})"
    names = [name for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) in kinds]
    return f"the CasADi operation {names[0]}" if names else None
