"""One map to fit, as the plan derives it from a controller's or an observer's definition."""

from typing import Annotated

from pydantic import Discriminator, Tag

from manifold_mpc.config.controllers import Joint
from manifold_mpc.config.regressors import RegressorSettings
from manifold_mpc.stored import Stored


def _family(value: object) -> str:
    kind = value.get("kind") if isinstance(value, dict) else getattr(value, "kind", None)
    return "joint" if kind == "joint" else "single"


class MapSettings(Stored):
    role: str
    regressor: Annotated[
        Annotated[Joint, Tag("joint")] | Annotated[RegressorSettings, Tag("single")],
        Discriminator(_family),
    ]
    seed: int
    width: int | None = None
    """Of a joint network's bottleneck, where no embedding fixes it."""


class Subset(Stored):
    """Which training rows a variant of a sweep is fitted on."""

    size: int | None
    seed: int
