"""The variables of a system, and the names of their earlier and later values."""

import re
from itertools import pairwise
from typing import Annotated, Any, NamedTuple, Self

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    field_validator,
    model_validator,
)

from manifold_mpc.config.base import (
    Limit,
    NonNegative,
    Number,
    Positive,
    Range,
    Samples,
    Section,
    TunableBounds,
    TunableWeight,
    Whole,
)
from manifold_mpc.errors import ConfigError

MAX_DELAY = 100  # samples
MAX_CHOICES = 256  # combinations of the values of the discrete inputs
_RESOLUTION = 1e-5  # the least gap between two values, as a share of the largest


class Reference(Section):
    """A set point or a parameter, which varies while the controller runs."""

    sample: Range | None = None
    """The range `[low, high]` from which its values are drawn. It is required with a model."""
    preview: Annotated[Whole, Field(le=100)] = 0
    """The number of future values that the controller knows. They are part of x*, as
    `<name>_ahead1` and so on.
    """


BackOff = Annotated[
    Annotated[NonNegative, Tag("a number")]
    | Annotated[list[NonNegative], Field(min_length=1, max_length=20), Tag("a list")],
    Discriminator(lambda value: "a list" if isinstance(value, list | tuple) else "a number"),
]


class State(Section):
    """A state variable of the plant."""

    sample: Range | None = None
    """The range `[low, high]` from which initial states are drawn. It is required with a model."""
    bounds: TunableBounds = (None, None)
    """The state constraint `[low, high]`, which applies at the steps 1 to N. `null` or `.inf`
    leaves a side unbounded.
    """
    soft: Limit = None
    """Makes the bounds soft. The value is the slack penalty, a cost per unit of violation and per
    step.
    """
    back_off: BackOff | None = None
    """The constraint back-off, in the state's units: the MPC and the controller keep this far
    inside each bound, while violations are measured from the bounds themselves. A list gives one
    for each bound. By default `auto` chooses it, and 0 rules it out.
    """
    between_samples: bool = False
    """If `true`, the bounds also apply between the samples. This needs a model in continuous time.
    """
    period: Positive | None = None
    """The period of a state that wraps around, such as `2*pi` for an angle. Controllers then return
    the same input for states that are one period apart.
    """


class Input(Section):
    """A control input of the plant."""

    bounds: TunableBounds = (None, None)
    """The input constraint `[low, high]`. `null` or `.inf` leaves a side unbounded."""
    values: Annotated[list[Number], Field(max_length=MAX_CHOICES)] | None = None
    """The only values that the input can take, such as `[0, 1]` for a relay. They take the place of
    `bounds`.
    """
    max_step: Limit = None
    """The rate limit, which is the largest change of the input from one step to the next."""
    step_weight: TunableWeight = 0.0
    """The weight in the cost of the squared change of the input from one step to the next."""
    sample: Range | None = None
    """The typical range of the input, which is used for scaling and for drawing previous inputs.
    The default is `bounds`.
    """
    delay: Annotated[Samples, Field(le=MAX_DELAY)] = 0
    """The dead time, in samples. It may be fractional if the model is in continuous time. The
    inputs that have been applied but have not finished acting are part of x*.
    """

    @field_validator("values")
    @classmethod
    def _distinct_and_sorted(cls, values: list[float] | None) -> list[float] | None:
        if values is None:
            return None
        if len(values) < 2:
            raise ValueError("give at least two values. Put a constant under `define` instead.")
        values = sorted(values)
        for low, high in pairwise(values):
            if low == high:
                raise ValueError(f"{low:g} is listed twice. Remove one.")
            if high - low < _RESOLUTION * max(-values[0], values[-1]):
                raise ValueError(
                    f"{low:.12g} and {high:.12g} are too close for the single precision of the C "
                    "code. Give the values as offsets from a constant."
                )
        return values

    @model_validator(mode="after")
    def _bounded_by_values(self) -> Self:
        if self.values is None:
            return self
        ends = self.values[0], self.values[-1]
        if self.sample or self.bounds not in ((None, None), ends):
            key = "sample" if self.sample else "bounds"
            raise ConfigError((key,), f"`values` takes the place of `{key}`. Keep one of the two.")
        low, high = max(pairwise(self.values), key=lambda pair: pair[1] - pair[0])
        if self.max_step and self.max_step < (high - low) * (1 - 1e-9):
            raise ConfigError(
                ("max_step",),
                f"the input could never change between {low:g} and {high:g}. Raise this to at "
                f"least {high - low:g}, or remove it.",
            )
        vars(self)["bounds"] = ends  # the section is frozen
        return self

    @property
    def usual(self) -> tuple[float, float] | None:
        """The typical range: `sample` if it is given, or else the bounds if both are finite."""
        low, high = self.sample or self.bounds
        return None if low is None or high is None else (float(low), float(high))


class Carried(NamedTuple):
    """A shift-register state, which takes the value of `source` at each step.

    It holds a past input, or a future value of a reference.
    """

    source: str
    sample: tuple[float, float] | None


def ahead(name: str, steps: int) -> str:
    """Returns the name of a signal's value `steps` samples in the future."""
    return f"{name}_ahead{steps}" if steps else name


def earlier(name: str, steps: int) -> str:
    """Returns the name of an input's value `steps` samples in the past."""
    return f"{name}_previous{steps if steps > 1 else ''}" if steps else name


def split_earlier(name: str) -> tuple[str, int]:
    """Undoes `earlier`. A name of any other form is returned with 0."""
    match = re.fullmatch(r"(.+)_previous([2-9]|[1-9][0-9]{1,8})?", name)
    return (match[1], int(match[2] or 1)) if match else (name, 0)


def _refuse_values(name: str, entry: Any, kind: type[Section]) -> None:
    """Refuses a variable that is written as a constant, or as a range without a key."""
    if isinstance(entry, list) and len(entry) == 2:
        key = "bounds" if kind is Input else "sample"
        pair = ", ".join(map(str, entry))
        raise ConfigError((name,), f"a range needs a key. Write `{name}: {{{key}: [{pair}]}}`.")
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
    """Returns a validator that also accepts the variables of a section as a list of names."""
    return BeforeValidator(
        lambda value: _variables(value, entry),
        json_schema_input_type=dict[str, entry | None] | list[str],
    )
