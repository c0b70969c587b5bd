"""The settings of one fit, which the plan derives from a controller or an observer."""

from typing import Annotated

from pydantic import Discriminator, Tag

from manifold_mpc.config.controllers import Joint
from manifold_mpc.config.regressors import RegressorSettings
from manifold_mpc.stored import Stored


def _family(value: object) -> str:
    kind = value.get("kind") if isinstance(value, dict) else getattr(value, "kind", None)
    return "joint" if kind == "joint" else "single"


class MapSettings(Stored):
    """One map to fit: its role in the controller or observer, its regressor and its seed."""

    role: str
    regressor: Annotated[
        Annotated[Joint, Tag("joint")] | Annotated[RegressorSettings, Tag("single")],
        Discriminator(_family),
    ]
    seed: int
    width: int | None = None
    """The width of a joint network's bottleneck, if no embedding fixes it."""


class Subset(Stored):
    """Which training rows a variant of a sweep is fitted on."""

    size: int | None
    seed: int
