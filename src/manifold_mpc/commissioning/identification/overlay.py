"""The config that lays the fitted constants, and ranges around them, over the user's."""

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca
import yaml

from manifold_mpc.commissioning.identification.estimation.confidence import Confidence
from manifold_mpc.commissioning.identification.estimation.equations import Equations
from manifold_mpc.commissioning.identification.names import key_of
from manifold_mpc.config.output_feedback import MAX_UNCERTAIN

_WIDENING = 1.5  # from the 95% interval to about three standard errors
_LEAST_HALF_WIDTH = 0.01  # relative to the constant
_HEADER = """\
# Written by `manifold-mpc identify`, to be laid over the config whose constants it fitted.
# The ranges show how precise the fit is. Widen them for wear, and for differences among machines.
"""


def rounded(value: float) -> float:
    """Returns a number with the seven digits that the config gets."""
    return float(f"{value:.7g}")


def suggested_ranges(
    equations: Equations, values: Mapping[str, float], confidence: Confidence
) -> dict[str, tuple[float, float]]:
    """Returns a range under `uncertain` for each constant that is determined and may have one.

    The range that the user has given an undetermined constant is only stretched to its new value.
    """
    system = equations.system
    ranges: dict[str, tuple[float, float]] = {}
    acting = ca.vertcat(equations.right_side, equations.column_of(list(system.sensors)))
    for (name, value), half_width in zip(values.items(), confidence.half_widths, strict=True):
        given = system.uncertain.get(name)
        has_room = given or len({*system.uncertain, *ranges}) < MAX_UNCERTAIN
        if name in confidence.undetermined:
            if given:
                ranges[name] = min(given[0], value), max(given[1], value)
        elif has_room and ca.depends_on(acting, equations.scope[name]):
            reach = max(_WIDENING * half_width, _LEAST_HALF_WIDTH * abs(value))
            inwards = min(reach, 0.9 * abs(value)) if half_width < abs(value) else reach
            low, high = (inwards, reach) if value > 0 else (reach, inwards)
            digits = 1 - math.floor(math.log10(inwards))
            ranges[name] = round(float(value - low), digits), round(float(value + high), digits)
    return ranges


def overlay(
    system: str,
    written: Mapping[str, Any],
    values: Mapping[str, float],
    ranges: Mapping[str, tuple[float, float]],
) -> dict[str, Any]:
    """Returns the config as data. `written` is the user's system, whose keys it must match."""
    define, uncertain = written.get("define") or {}, written.get("uncertain") or {}
    entry: dict[str, Any] = {"define": {key_of(name, define): v for name, v in values.items()}}
    for name, ends in ranges.items():
        key = key_of(name, uncertain)
        key = key if key in uncertain else key_of(name, define)
        entry.setdefault("uncertain", {})[key] = list(ends)
    return {"systems": {system: entry}}


def as_yaml(config: Mapping[str, Any]) -> str:
    """Returns the text of the config's file."""
    return _HEADER + yaml.safe_dump(config, sort_keys=False, default_flow_style=None, width=100)
