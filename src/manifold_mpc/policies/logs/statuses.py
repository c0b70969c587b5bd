"""Interpreting the status messages and codes of other solvers."""

import re
from collections.abc import Sequence

from manifold_mpc.config.logs import Status

_SUCCESS = set(
    "solved success successful successfully succeeded converged optimal optimum ok okay true yes "
    "wahr vrai verdadero".split()
)
_SUCCESS_PHRASES = ("local minimum found", "global minimum found", "solution found")
_FAILURE = re.compile(
    r"no|not|non|never|sub|false|falsch|faux|falso|max(imum)?|limit|exceeded|time(out)?|cut|"
    r"(fail|err|abort|diverg|stall|crash|invalid|infeasib|interrupt|stop|small).*|"
    r"un(solved|successful|converged|bounded)|suboptimal"
)
_CODE = re.compile(r"[-+]?[0-9]+(?:[.,][0-9]*)?(?:[eE][-+]?[0-9]+)?")


def is_code(cell: str) -> bool:
    """Whether a status is a number, whose meaning depends on the solver."""
    return bool(_CODE.fullmatch(cell))


def _words(cell: str) -> list[str]:
    """Solve_Succeeded, LOCALLY_SOLVED and kOptimal all come apart."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).lower())


def _key(value: Status) -> float | str:
    text = str(value).strip()
    return float(text.replace(",", ".")) if is_code(text) else text.casefold()


def is_known_failure(cell: str) -> bool:
    """Whether a status contains a word that solvers use for failure."""
    return any(map(_FAILURE.fullmatch, _words(cell)))


def translate(cell: str, solved: Sequence[Status]) -> str:
    """Returns `solved`, `infeasible` or the cell's own reason for a failure.

    If `solved` lists any statuses, exactly those mean success.
    """
    words = _words(cell)
    if solved:
        success = _key(cell) in map(_key, solved)
    else:
        positive = _SUCCESS.intersection(words) or " ".join(words).startswith(_SUCCESS_PHRASES)
        success = bool(positive or cell == "T") and not is_known_failure(cell)
    if success:
        return "solved"
    if "infeasible" in words and not {"dual", "unbounded", "not"}.intersection(words):
        return "infeasible"
    if is_code(cell):
        return f"code {_key(cell):g}"
    return "not in solved_status" if cell.lower() == "solved" else cell.lower()
