"""The config keys of output feedback and of the mismatch between the plant and the model."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Discriminator, Field, Tag

from manifold_mpc.config.base import (
    Bounds,
    Count,
    Name,
    NonNegative,
    Positive,
    Range,
    Section,
    Whole,
)

MAX_UNCERTAIN = 20


def _or_names(kind: Any, default: float | None) -> BeforeValidator:
    def mapping(value: Any) -> Any:
        value = [value] if isinstance(value, str) else value
        if isinstance(value, list) and all(isinstance(name, str) for name in value):
            value = dict.fromkeys(value)
        if isinstance(value, dict):
            return {name: default if each is None else each for name, each in value.items()}
        return value

    return BeforeValidator(mapping, json_schema_input_type=dict[str, kind] | list[str] | str)


class Sensor(Section):
    """A sensor in the long form. A number in its place is its `noise`."""

    noise: NonNegative = 0.0
    """The standard deviation of the measurement noise."""
    range: Bounds = (None, None)
    """The lowest and the highest valid reading. A reading outside of them is rejected. Write `null`
    for an open side.
    """
    delay: Annotated[Whole, Field(le=50)] = 0
    """The age of a reading when it arrives, in samples."""
    every: Annotated[Count, Field(le=1000)] = 1
    """The number of samples from one reading to the next. Pass NaN at the samples between them."""
    gate: Annotated[float, Field(ge=1, le=1e6)] | Literal[False] | None = 6.0
    """A reading is rejected if it is more than this many standard deviations from what the
    estimator expects, unless the change lasts. `false` or `null` turns the gate off.
    """


_NoiseOrSensor = Annotated[
    Annotated[NonNegative, Tag("a number")] | Annotated[Sensor, Tag("a mapping")],
    Discriminator(lambda value: "a mapping" if isinstance(value, dict | Sensor) else "a number"),
]


class OutputFeedbackSettings(Section):
    """The keys of a system that describe its sensors, disturbances and model uncertainty."""

    sensors: Annotated[dict[Name, _NoiseOrSensor], _or_names(_NoiseOrSensor | None, 0.0)] = {}
    """The states or definitions that are measured, each with the standard deviation of its noise,
    or with a mapping of `noise`, `range`, `delay`, `every` and `gate`. The controller then includes
    a state estimator.
    """
    estimate: Annotated[dict[Name, Positive | None], _or_names(Positive | None, None)] = {}
    """The `parameters` that are not measured and must be estimated, each with its typical change in
    one step. The default change is 1% of the parameter's range.
    """
    uncertain: Annotated[dict[Name, Range], Field(max_length=MAX_UNCERTAIN)] = {}
    """Constants under `define` whose true values are unknown to the controller, each with its
    range. Validation draws the simulated plant's values from these ranges.
    """
    set_point_changes: Annotated[Whole, Field(le=20)] = 0
    """The number of set-point changes in each simulation of the robust validation."""

    def sensor(self, name: str) -> Sensor:
        """Returns a sensor in the long form. One that is not listed is exact."""
        written = self.sensors.get(name, 0.0)
        return written if isinstance(written, Sensor) else Sensor(noise=written)

    @property
    def estimates(self) -> bool:
        """Whether the controller includes a state estimator."""
        return bool(self.sensors or self.estimate)

    @property
    def needs_robust_validation(self) -> bool:
        """Whether the verdict must cover more than state feedback with constant references."""
        return bool(self.estimates or self.uncertain or self.set_point_changes)
