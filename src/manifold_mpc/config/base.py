"""The base model and the value types that all config sections share."""

import math
import re
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    model_validator,
)

from manifold_mpc.config.expressions import parse
from manifold_mpc.errors import ConfigError, unknown


class Section(BaseModel):
    """A mapping of the config. Unknown keys are refused."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, use_attribute_docstrings=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise ConfigError((str(key),), unknown("key", str(key), cls.model_fields))
        return data


def by_kind(default: str | None = None) -> Discriminator:
    """Picks a union's member by its `kind` key."""

    def kind(value: Any) -> str | None:
        found = (
            value.get("kind", default) if isinstance(value, dict) else getattr(value, "kind", None)
        )
        return None if found is None else str(found)

    return Discriminator(kind)


def _name(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("YAML read this name as a boolean. Put it in quotes.")
    if not isinstance(value, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,47}", value):
        raise ValueError(
            f"{value!r} is unfit for a path or for C. A name is an ASCII letter followed by "
            "letters, digits and underscores, 48 characters at most."
        )
    return value


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, not {str(value).lower()}.")
    return value


def _expression(value: Any) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool):
        if not abs(value) < 1e308:
            raise ValueError("expected a finite number.")
        value = repr(value)
    if not isinstance(value, str):
        raise ValueError("expected a number or an expression such as `-k * x^2`.")
    parse(value)
    return value


def _pair(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f"expected [low, high], not {value!r}.")
    return value


def _open_sides(value: Any) -> Any:
    low, high = (None, None) if value is None else _pair(value)
    return (
        None if low in (-math.inf, "-inf", "-Inf") else low,
        None if high in (math.inf, "inf", "Inf") else high,
    )


def _ordered(pair: tuple[float | None, float | None]) -> tuple[float | None, float | None]:
    low, high = pair
    if low is not None and high is not None:
        if low > high:
            raise ValueError(f"the bounds are reversed. Write [{high:g}, {low:g}].")
        if low == high:
            raise ValueError("low and high are equal. Put a constant under `define` instead.")
    return pair


def _matrix(value: Any) -> Any:
    if isinstance(value, int | float):
        return [[value]]
    if not value or not isinstance(value, list) or not all(isinstance(r, list) for r in value):
        raise ValueError("expected a matrix as a list of rows, such as [[1, 0], [0, 1]].")
    if len({len(row) for row in value}) > 1:
        raise ValueError("the matrix's rows differ in length.")
    return value


Name = Annotated[str, BeforeValidator(_name)]
Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_boolean)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_not_boolean)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), BeforeValidator(_not_boolean)]
Fraction = Annotated[float, Field(ge=0, lt=1), BeforeValidator(_not_boolean)]
Count = Annotated[int, Field(ge=1, le=10_000_000), BeforeValidator(_not_boolean)]
Whole = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_not_boolean)]
Expression = Annotated[str, BeforeValidator(_expression, json_schema_input_type=str | float)]
Range = Annotated[tuple[Number, Number], BeforeValidator(_pair), AfterValidator(_ordered)]
Bounds = Annotated[
    tuple[Number | None, Number | None], BeforeValidator(_open_sides), AfterValidator(_ordered)
]
Matrix = Annotated[list[list[Number]], BeforeValidator(_matrix)]
