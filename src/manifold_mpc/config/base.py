"""The base model and the value types that all config sections share."""

import math
import re
from contextlib import suppress
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PlainSerializer,
    WrapValidator,
    model_validator,
)
from pydantic.fields import FieldInfo

from manifold_mpc.config.language import constants, tunable
from manifold_mpc.config.language.expressions import parse
from manifold_mpc.errors import ConfigError, unknown


class Section(BaseModel):
    """A mapping in the config. It refuses unknown keys, and ignores empty subsections."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, use_attribute_docstrings=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        for key in data:
            if key not in cls.model_fields:
                raise ConfigError((str(key),), unknown("key", str(key), cls.model_fields))
        return {k: v for k, v in data.items() if v is not None or not _is_part(cls.model_fields[k])}


def _is_part(field: FieldInfo) -> bool:
    """An optional section, mapping or list, as opposed to a single value."""
    return field.default_factory is not None or field.default in ({}, [])


def by_kind(default: str | None = None) -> Discriminator:
    """Returns a discriminator that picks the member of a union by its `kind` key."""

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
            f"{value!r} cannot be used in a path or in C. A name is an ASCII letter followed by "
            "letters, digits and underscores, 48 characters at most."
        )
    return value


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, not {str(value).lower()}.")
    return constants.number(value) if isinstance(value, str) else value


def _default(value: Any) -> Any:
    """Lets a tunable constant stand for its default."""
    default = constants.tunable_number(value) if isinstance(value, str) else None
    return value if default is None else default


def _integer(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer():  # pydantic refuses 1e19 and above
        return int(value)
    if not isinstance(value, str):
        return _number(value)
    with suppress(ValueError):
        return int(value)
    number = constants.number(value)  # 0.3 / 0.1 is 3, though not in floating point
    whole = math.isfinite(number) and math.isclose(number, round(number), rel_tol=1e-12)
    return round(number) if whole else number


def open_limit(value: Any, side: float = math.inf) -> Any:
    """Returns None for a limit at infinity, however it is spelled, and any other value as it is."""
    if isinstance(value, str):
        text = "".join(value.lower().split()).replace("\N{MINUS SIGN}", "-")
        if text == "none":
            return None
        if match := re.fullmatch(r"([-+]?)(?:\.?inf|infinity|(?:np|math)\.inf|∞)", text):
            value = float(f"{match[1]}inf")
    return None if value == side else value


def _expression(value: Any) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool):
        if not abs(value) < 1e308:
            raise ValueError("expected a finite number.")
        value = repr(value)
    if not isinstance(value, str):
        raise ValueError("expected a number or an expression such as `-k * x^2`.")
    constants.check_functions(parse(value))
    return value


def _pair(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        hint = " Write decimals with a point." if isinstance(value, list) and value[2:] else ""
        raise ValueError(f"expected [low, high], not {value!r:.80}.{hint}")
    return value


def _open_sides(value: Any) -> Any:
    low, high = (None, None) if value is None else _pair(value)
    return open_limit(low, -math.inf), open_limit(high)


def _ordered(pair: tuple[float | None, float | None]) -> tuple[float | None, float | None]:
    low, high = pair
    if low is not None and high is not None:
        if low > high:
            raise ValueError(f"the bounds are reversed. Write [{high:g}, {low:g}].")
        if low == high:
            raise ValueError("low and high are equal. Put a constant under `define` instead.")
    return pair


def _matrix(value: Any) -> Any:
    if isinstance(value, int | float) or (isinstance(value, str) and "[" not in value):
        return [[value]]
    if not value or not isinstance(value, list) or not all(isinstance(r, list) for r in value):
        raise ValueError("expected a matrix as a list of rows, such as [[1, 0], [0, 1]].")
    if len({len(row) for row in value}) > 1:
        raise ValueError("the matrix's rows differ in length.")
    return value


Name = Annotated[str, BeforeValidator(_name)]
Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_number)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), BeforeValidator(_number)]
Fraction = Annotated[float, Field(ge=0, lt=1), BeforeValidator(_number)]
# Arithmetic that is whole but for rounding gives an `int`, here as for `Whole`.
Samples = Annotated[
    float,
    Field(ge=0, allow_inf_nan=False),
    BeforeValidator(_number),
    AfterValidator(lambda value: round(value) if abs(value - round(value)) < 1e-9 else value),
]
# Of two limits on one side, pydantic reports the inner one. So each side is limited only once.
Integer = Annotated[int, BeforeValidator(_integer)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_integer)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_integer)]
LargeCount = Annotated[Count, Field(le=10_000_000)]  # where nothing else sets a limit
Limit = Annotated[Positive | None, BeforeValidator(open_limit)]
Expression = Annotated[str, BeforeValidator(_expression, json_schema_input_type=str | float)]
Range = Annotated[tuple[Number, Number], BeforeValidator(_pair), AfterValidator(_ordered)]
Bounds = Annotated[
    tuple[Number | None, Number | None], BeforeValidator(_open_sides), AfterValidator(_ordered)
]
Matrix = Annotated[
    list[Annotated[list[Number], Field(fail_fast=True)]],
    Field(fail_fast=True),  # a message for each of thousands of entries would take minutes
    BeforeValidator(_matrix, json_schema_input_type=list[list[float]] | float),
]

# The same, where tunable constants may stand.
_KEEPS_TEXT = WrapValidator(tunable.keeping_text), PlainSerializer(tunable.as_written)
TunableNumber = Annotated[Number, *_KEEPS_TEXT]
TunableWeight = Annotated[NonNegative, *_KEEPS_TEXT]
TunableBounds = Annotated[
    tuple[TunableNumber | None, TunableNumber | None],
    BeforeValidator(_open_sides),
    AfterValidator(_ordered),
]
TunableMatrix = Annotated[
    list[Annotated[list[TunableNumber], Field(fail_fast=True)]],
    Field(fail_fast=True),
    BeforeValidator(_matrix, json_schema_input_type=list[list[float]] | float),
]
_Default = Annotated[Number, BeforeValidator(_default)]
TunableRange = Annotated[
    tuple[_Default, _Default], BeforeValidator(_pair), AfterValidator(_ordered)
]
