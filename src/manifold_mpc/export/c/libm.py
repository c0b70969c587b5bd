"""The functions of a tape that a C library may lack. That of AVR has none of these."""

import re

_BOTH = """
static double math_{name}({parameters})
{{
#ifdef __AVR__
    {body}
#else
    return {name}({arguments});
#endif
}}
"""


def _on_avr(name: str, *lines: str, arguments: tuple[str, ...] = ("x",)) -> tuple[str, str]:
    return name, _BOTH.format(
        name=name,
        parameters=", ".join(f"double {each}" for each in arguments),
        arguments=", ".join(arguments),
        body="\n    ".join(lines),
    )


_ERFINV = """
/* Winitzki's approximation, then Newton's method. */
static double math_erfinv(double y)
{
    const double l = math_log1p(-y * y), b = 4.33 + l / 2;
    double x = copysign(sqrt(-l / 0.147 / (sqrt(b * b - l / 0.147) + b)), y);
    for (int i = 0; i < 4; i++) x -= (math_erf(x) - y) * 0.886226925452758 * exp(x * x);
    return x;
}
"""

# One may use those before it. On AVR they are as exact as its double, which has 32 bits.
_FUNCTIONS = dict(
    [
        _on_avr(
            "log1p",
            "const volatile double sum = 1 + x;",
            "return sum == 1 ? x : log(sum) * (x / (sum - 1));",
        ),
        _on_avr(
            "expm1",
            "if (fabs(x) > 0.25) return exp(x) - 1;",
            "return x * (1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6)))));",
        ),
        _on_avr(
            "asinh",
            "return copysign(math_log1p(fabs(x) + x * (x / (1 + hypot(x, 1)))), x);",
        ),
        _on_avr("acosh", "return math_log1p(x - 1 + sqrt(x - 1) * sqrt(x + 1));"),
        _on_avr("atanh", "return (math_log1p(x) - math_log1p(-x)) / 2;"),
        _on_avr(
            "erf",
            "double term = x, sum = x; /* Abramowitz and Stegun, 7.1.6 */",
            "if (fabs(x) > 4) return copysign(1, x);",
            "for (int k = 3; fabs(term) > 1e-8 * fabs(sum); k += 2) {",
            "    term *= 2 * x * x / k;",
            "    sum += term;",
            "}",
            "return 1.128379167095513 * exp(-x * x) * sum;",
        ),
        _on_avr(
            "remainder",
            "const double size = fabs(y), left = fmod(fabs(x), 2 * size);",
            "const int quotient = (left > size / 2) + (left >= 1.5 * size); /* even at a tie */",
            "return copysign(1, x) * (left - quotient * size);",
            arguments=("x", "y"),
        ),
        ("erfinv", _ERFINV),
    ]
)
_CALL = re.compile(rf"(?<== )({'|'.join(_FUNCTIONS)})\(")


def with_missing_functions(code: str) -> str:
    """Redirects each statement that assigns one of these functions, and defines those used."""
    code = _CALL.sub(r"math_\1(", code)
    for name, definition in reversed(_FUNCTIONS.items()):
        code = definition + code if f"math_{name}(" in code else code
    return code
