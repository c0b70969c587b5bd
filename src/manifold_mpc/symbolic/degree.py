"""The polynomial degree of an expression, read from its operations.

CasADi's `is_linear` and `is_quadratic` look at derivatives, so they miss a jump or a kink: the
derivative of `sign(x)` is zero.
"""

import math

import casadi as ca

_SUMS = {ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_ASSIGN}


def degree(expression: ca.SX, variables: ca.SX) -> float:
    """Returns the expression's degree in `variables`, or inf if it is no polynomial in them.

    Other symbols count as constants. Terms that cancel are not noticed, so this is an upper bound.
    """
    expression = ca.SX(expression)
    wanted = {symbol.element_hash() for symbol in ca.symvar(variables)}
    symbols = ca.symvar(expression)
    function = ca.Function("walk", symbols, [expression])
    degrees: dict[int, float] = {}
    numbers: dict[int, float] = {}
    highest = 0.0
    for k in range(function.n_instructions()):
        operation, reads = function.instruction_id(k), function.instruction_input(k)
        if operation == ca.OP_OUTPUT:
            highest = max(highest, degrees[reads[0]])
            continue
        number = math.nan
        if operation == ca.OP_CONST:
            result, number = 0.0, function.instruction_constant(k)
        elif operation == ca.OP_INPUT:
            result = float(symbols[reads[0]].element_hash() in wanted)
        else:
            result = _combined(operation, [degrees[i] for i in reads], numbers[reads[-1]])
        for place in function.instruction_output(k):
            degrees[place], numbers[place] = result, number
    return highest


def _combined(operation: int, operands: list[float], last: float) -> float:
    """`last` is the last operand's value if that is a plain number, and NaN if not."""
    if not any(operands) or operation in _SUMS:
        return max(operands)
    if operation == ca.OP_MUL:
        return sum(operands)
    if operation == ca.OP_SQ:
        return 2 * operands[0]
    if operation == ca.OP_DIV and not operands[1]:
        return operands[0]
    if operation == ca.OP_IF_ELSE_ZERO and not operands[0]:
        return operands[1]
    if operation in (ca.OP_POW, ca.OP_CONSTPOW) and last > 0 and last.is_integer():
        return last * operands[0]
    return math.inf
