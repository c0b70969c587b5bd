"""How a header may spell a name: in another case, with a unit, or with an index in brackets."""

import re
from collections.abc import Collection, Iterable
from functools import lru_cache

# Full-width letters and digits, from East Asian keyboards. NFKC would also turn 10² into 102.
NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_INDEX = re.compile(r"(?<=\S)[\[(]([0-9]+(?:, ?[0-9]+)*)[\])]")
_UNIT = re.compile(r"(.+?)(?:[\s_]*[\[({](.*)[\])}]|\s*[/,]\s*(.+)|\s+in\s+(.+))", re.DOTALL)
_OTHER_TIME = re.compile(r"[kt] ?[-+] ?[0-9]+")  # T(k+1) is not T


def split_unit(heading: str) -> tuple[str, str]:
    """Splits a heading into its name and unit: `heat[0] (W)` gives `heat_0` and `W`."""
    heading = _INDEX.sub(
        lambda match: "_" + re.sub(", ?", "_", match[1]), heading.translate(NARROW)
    )
    match = _UNIT.fullmatch(heading)
    unit = (match[2] or match[3] or match[4] or "").strip() if match else ""
    return (match[1], unit) if match and not _OTHER_TIME.fullmatch(unit) else (heading, "")


def folded(name: str) -> str:
    """Returns a name in lower case, with every separator as an underscore."""
    return re.sub(r"[\s_.-]+", "_", name.casefold())


@lru_cache(maxsize=4096)
def stem(heading: str) -> str:
    """Returns what all spellings of a name, and all steps of an input, have in common."""
    return re.sub(r"(?:_[0-9]+)+$", "", folded(split_unit(heading)[0]))


def score(headings: Iterable[str], wanted: Collection[str]) -> int:
    """Counts the wanted names that a row has. `T[3]` may stand for T3."""
    stems = {
        each for name in wanted for each in (stem(name), re.sub(r"(?<=\D)\d+$", "", stem(name)))
    }
    return len({stem(each) for each in headings if len(each) < 200} & stems)
