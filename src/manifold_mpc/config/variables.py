"""The variables of a system, and the names of their earlier and later values."""

from typing import Annotated, Any, NamedTuple

from pydantic import (
    BeforeValidator,
    Field,
)

from manifold_mpc.config.base import (
    Bounds,
    Limit,
    NonNegative,
    Positive,
    Range,
    Section,
    Whole,
)
from manifold_mpc.errors import ConfigError


class Reference(Section):
    sample: Range | None = None
    """The range to draw from. Required with a model."""
    preview: Annotated[Whole, Field(le=100)] = 0
    """How many later values are known too. They join x* as `<name>_ahead1` and so on."""


class State(Section):
    sample: Range | None = None
    """The range of starting values. Required with a model."""
    bounds: Bounds = (None, None)
    """Held at steps 1..N. null or .inf leaves a side open."""
    soft: Limit = None
    """Makes the bounds soft, at this cost per unit of violation and step."""
    period: Positive | None = None
    """Such as `2*pi` for an angle. Controllers then give the same move a period later."""


class Input(Section):
    bounds: Bounds = (None, None)
    """null or .inf leaves a side open."""
    max_step: Limit = None
    """The largest change between successive moves."""
    step_weight: NonNegative = 0.0
    """Weight of the squared change between successive moves."""
    sample: Range | None = None
    """The usual range, for scaling and for drawing previous inputs. Default: the bounds."""
    delay: Annotated[Whole, Field(le=100)] = 0
    """The whole samples that pass before a move acts. The moves on their way join x*."""

    @property
    def usual(self) -> tuple[float, float] | None:
        low, high = self.sample or self.bounds
        return None if low is None or high is None else (low, high)


class Carried(NamedTuple):
    """A value that each sample takes over from another: a past move, or a previewed reference."""

    source: str
    sample: tuple[float, float] | None


def ahead(name: str, steps: int) -> str:
    return f"{name}_ahead{steps}" if steps else name


def earlier(name: str, steps: int) -> str:
    return f"{name}_previous{steps if steps > 1 else ''}" if steps else name


def _refuse_values(name: str, entry: Any, kind: type[Section]) -> None:
    """For a variable that is written as a constant, or as a bare range."""
    if isinstance(entry, list) and len(entry) == 2:
        key = "bounds" if kind is Input else "sample"
        pair = ", ".join(map(str, entry))
        raise ConfigError((name,), f"say what this range is: `{name}: {{{key}: [{pair}]}}`.")
    value = entry.get("value") if isinstance(entry, dict) else entry
    if kind is Reference and isinstance(value, int | float | str):
        raise ConfigError(
            (name,),
            f"a constant goes under `define`, as `define: {{{name}: {value}}}`. References and "
            "parameters vary while the controller runs, and take `{sample: [low, high]}`.",
        )


def _variables(value: Any, kind: type[Section]) -> Any:
    """Variables without settings may be a list of names, or names with nothing after them."""
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        if len(set(value)) < len(value):
            raise ValueError("a name is listed twice.")
        value = dict.fromkeys(value)
    if isinstance(value, dict):
        for name, entry in value.items():
            _refuse_values(name, entry, kind)
        return {name: {} if entry is None else entry for name, entry in value.items()}
    return value


def listed(entry: Any) -> BeforeValidator:
    return BeforeValidator(
        lambda value: _variables(value, entry),
        json_schema_input_type=dict[str, entry | None] | list[str],
    )
