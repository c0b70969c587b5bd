"""The last pass over generated C, which lets it stand beside any other code, on any chip."""

import re

from manifold_mpc.export.c.libm import with_missing_functions

_COMMENT_OR_WORD = re.compile(
    r'/\*.*?\*/|"[^"]*"|(?<![\w.])(?<!->)([A-Za-z_]\w*)((?:\[[^][]*\])*)', re.S
)
_TABLE = re.compile(r"^(static const [a-z ]+ )(\w+)((?:\[\d+\])+) =", re.M)
_OTHER_NAMES = re.compile(r"^static \w+ (\w+)\(|^typedef \w+ (\w+);", re.M)

_PRELUDE = """\
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef __AVR__ /* which would copy the tables to RAM */
#include <avr/pgmspace.h>
#define FLASH PROGMEM
#define AT(e) __extension__({ __typeof__((e) + 0) v_; memcpy_P(&v_, &(e), sizeof v_); v_; })
#else
#define FLASH
#define AT(e) (e)
#endif
"""

# Each is added if the code uses it. One may use those before it.
_HELPERS = {
    "magnitude": """
/* Tests go by the bits, since -Ofast lets a compiler assume that every number is finite. */
static uint32_t magnitude(float value)
{
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    volatile uint32_t opaque = bits;
    return opaque & 0x7fffffffu;
}
""",
    "finite_float": """
static int finite_float(float value) { return magnitude(value) < 0x7f800000u; }
""",
    "finite_double": """
static int finite_double(double value)
{
    uint64_t bits = 0;
    if (sizeof value == sizeof(float)) return finite_float((float)value);
    memcpy(&bits, &value, sizeof value);
    volatile uint32_t opaque = (uint32_t)(bits >> 52);
    return (opaque & 0x7ff) != 0x7ff;
}
""",
    "squash": """
static real squash(real value)
{
#ifdef __AVR__ /* whose library has no asinh */
    return copysign(log(fabs(value) + hypot(value, 1)), value);
#else
    return ASINH(value);
#endif
}
""",
}


def portable(body: str, name: str, precision: str) -> str:
    """Every name at file scope gets the controller's prefix, and tables are read through `AT`."""
    body = with_missing_functions(body)
    for helper, text in reversed(_HELPERS.items()):
        body = text + body if f"{helper}(" in body else body
    body = body.replace("ASINH(", "asinhf(" if precision == "float" else "asinh(")
    tables = {match[2] for match in _TABLE.finditer(body)}
    text = f"{_PRELUDE}\ntypedef {precision} real;\n" + _TABLE.sub(r"\1@\2\3 FLASH =", body)
    lower = tables | {a or b for a, b in _OTHER_NAMES.findall(text)}
    enums = " ".join(re.findall(r"^enum \{.*", text, re.M))
    upper = {"FLASH", "AT", *re.findall(r"(\w+) =", enums)}

    def renamed(match: re.Match[str]) -> str:
        word, indices = match.groups()
        if word is None:
            return match[0]
        indices = "".join(f"[{rename(each)}]" for each in re.findall(r"\[(.*?)\]", indices))
        if word in tables and match.string[match.start() - 1] != "@":
            return f"{name.upper()}_AT({name}_{word}{indices})"
        prefix = f"{name}_" if word in lower else f"{name.upper()}_" if word in upper else ""
        return prefix + word + indices

    def rename(code: str) -> str:
        return _COMMENT_OR_WORD.sub(renamed, code)

    return rename(text).replace("@", "")
