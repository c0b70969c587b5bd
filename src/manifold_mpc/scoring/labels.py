"""What tells one controller, or one observer, of a system from the others."""

from manifold_mpc.config.controllers import ControllerSettings
from manifold_mpc.config.sampling import History
from manifold_mpc.stored import Stored


class Label(Stored):
    """Identifies one controller of a system."""

    parametrization: str
    controller: str
    definition: str
    """The name in the config, of which a sweep makes several controllers."""
    recipe: ControllerSettings
    through: str | None
    """The kind of its embedding."""
    history: History | None
    size: int | None
    dimension: int | None
    repeat: int

    @property
    def title(self) -> str:
        return f"{self.controller} ({self.parametrization})"


class ObserverLabel(Stored):
    """Identifies one observer of a system."""

    parametrization: str
    observer: str

    @property
    def title(self) -> str:
        return f"{self.observer} ({self.parametrization})"
