"""How the real plant differs from the MPC's model: its sensors, and what is unknown of it."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from manifold_mpc.config.base import Name, NonNegative, Positive, Range, Section, Whole


def _or_names(kind: Any, default: float | None) -> BeforeValidator:
    def mapping(value: Any) -> Any:
        value = [value] if isinstance(value, str) else value
        if isinstance(value, list) and all(isinstance(name, str) for name in value):
            value = dict.fromkeys(value)
        if isinstance(value, dict):
            return {name: default if each is None else each for name, each in value.items()}
        return value

    return BeforeValidator(mapping, json_schema_input_type=dict[str, kind] | list[str] | str)


class OutputFeedbackSettings(Section):
    sensors: Annotated[dict[Name, NonNegative], _or_names(NonNegative | None, 0.0)] = {}
    """The states or definitions that are measured, each with its noise's standard deviation."""
    estimate: Annotated[dict[Name, Positive | None], _or_names(Positive | None, None)] = {}
    """Unmeasured `parameters`, each with its usual change in a step. Default: 1% of range."""
    uncertain: Annotated[dict[Name, Range], Field(max_length=20)] = {}
    """Constants of `define` that the true plant draws from a range, unknown to the controller."""
    set_point_changes: Annotated[Whole, Field(le=20)] = 0
    """How often the references jump in each run that the whole chain is judged on."""

    @property
    def estimates(self) -> bool:
        return bool(self.sensors or self.estimate)

    @property
    def needs_robust_validation(self) -> bool:
        return bool(self.estimates or self.uncertain or self.set_point_changes)
