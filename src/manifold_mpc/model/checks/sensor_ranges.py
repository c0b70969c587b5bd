"""Comparing each sensor's `range` with what it reads at the initial states."""

import numpy as np

from manifold_mpc.config.output_feedback import OutputFeedbackSettings
from manifold_mpc.errors import ConfigError
from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.model import Model
from manifold_mpc.model.scaling import Scaling
from manifold_mpc.model.symbols import sides


def check_sensor_ranges(model: Model, settings: OutputFeedbackSettings) -> list[str]:
    """Returns a warning for each sensor whose `range` rejects some of the true readings.

    Raises ConfigError if it rejects them all.
    """
    warnings = []
    for name in settings.sensors:
        if (limits := settings.sensor(name).range) == (None, None):
            continue
        probes = Scaling(model).at_initial_states(model)
        readings = rowwise(model.function("reading", model.scope[name]), *probes)
        low, high = sides([limits])
        outside = np.mean((readings < low) | (readings > high))
        found = f"the model gives readings from {readings.min():.4g} to {readings.max():.4g}"
        if outside == 1:
            raise ConfigError(
                ("sensors", name, "range"),
                f"every reading would be rejected, since {found}. Check the units.",
            )
        if outside:
            warnings.append(
                f"sensors.{name}.range: it rejects the true reading at {outside:.1%} of the "
                f"initial states, since {found}. A loop cannot start there."
            )
    return warnings
