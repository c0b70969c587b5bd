"""What a controller takes and returns: its variables, input constraints and sampled region."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from manifold_mpc.runtime.discrete import nearest_allowed
from manifold_mpc.runtime.tuning import AT_BOUND, Tuning


def wrapped(x: np.ndarray, turns: np.ndarray | None) -> np.ndarray:
    """Returns x with each periodic variable wrapped into its principal interval."""
    if turns is None:
        return x
    start, period = turns
    return x - period * np.floor((x - start) / np.where(period > 0, period, np.inf))


@dataclass(frozen=True)
class Interface:
    """The variables and input constraints of a controller. Its field names are in saved files."""

    variables: list[str]
    """x*: the parametrization's variables, the references, then any past control inputs."""
    inputs: list[str]
    horizon: int
    low: np.ndarray
    high: np.ndarray
    max_step: np.ndarray
    previous_input: bool
    region: np.ndarray
    """(2, n_x*): the lowest and highest sampled value of each variable."""
    history: dict[str, Any] | None = None
    """For x* made of recent measurements: `measure`, `depth`, and `rest`, which pads the inputs."""
    turns: np.ndarray | None = None
    """(2, n_x*): where each variable's principal interval begins, and its period or zero."""
    signals: int = 0
    """How many references and parameters there are, with previews and tunable constants."""
    past: list[list[int]] | None = None
    """The input and the lag of each past control input in x*. Default: any previous inputs."""
    calibrated_region: np.ndarray | None = None
    """(2, n_x*): `region`, widened to hold x* in ordinary closed-loop runs."""
    tuning: Tuning | None = None
    """The tunable constants. `low` and `high` are then the widest bounds that they can give."""
    values: list[list[float] | None] | None = None
    """If any input is discrete: each input's allowed values, or None for a continuous one."""

    @property
    def tunable(self) -> list[str]:
        """The names of the tunable constants."""
        return self.tuning.names if self.tuning else []

    @property
    def tunable_columns(self) -> slice:
        """Where the tunable constants are in x*."""
        end = self.n_observed + self.signals
        return slice(end - len(self.tunable), end)

    @property
    def has_tuned_bounds(self) -> bool:
        """Whether a bound on a control input is tunable."""
        return bool(self.tuning and len(self.tuning.bounded))

    def input_bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the lower and upper bounds at x*. They broadcast to its control inputs."""
        if not (self.tuning and self.has_tuned_bounds):
            return self.low, self.high
        values = np.clip(x[..., self.tunable_columns], *self.tuning.ranges)
        rows = values.reshape(-1, values.shape[-1])
        bounds = np.tile([self.low, self.high], (len(rows), 1, 1))
        bounds[:, *self.tuning.bounded.T] = self.tuning.bounds(rows)
        low, high = bounds.swapaxes(0, 1).reshape(2, *x.shape[:-1], len(self.inputs))
        return low, high

    def at_tuned_bounds(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Returns -1 where an input is on a tunable lower bound, 1 on an upper one, and else 0."""
        found = np.zeros(u.shape, int)
        bounds = self.input_bounds(x)
        for side, i in self.tuning.bounded.tolist() if self.tuning else ():
            sign, bound = 2 * side - 1, bounds[side][..., i]
            found[..., i][sign * (u[..., i] - bound) >= -AT_BOUND * np.abs(bound)] = sign
        return found

    @property
    def status_region(self) -> np.ndarray:
        """The box outside which the status is 1."""
        return self.region if self.calibrated_region is None else self.calibrated_region

    @property
    def past_inputs(self) -> list[list[int]]:
        """The index and the lag of each past control input in x*."""
        previous = [[i, 1] for i in range(len(self.inputs))] if self.previous_input else []
        return self.past or previous

    @property
    def depth(self) -> int:
        """How many samples of past control inputs a loop must remember."""
        return max((lag for _, lag in self.past_inputs), default=1)

    @property
    def n_observed(self) -> int:
        """How many variables of x* are measured or estimated. They come before the references."""
        return len(self.variables) - self.signals - len(self.past_inputs)

    @property
    def n_current(self) -> int:
        """How many of those are of the present sample, and not of a history."""
        return len(self.history["measure"]) if self.history else self.n_observed

    @property
    def is_discrete(self) -> np.ndarray:
        """Marks the control inputs that take only some values."""
        return np.array([bool(each) for each in self.values or [None] * len(self.inputs)])

    @property
    def initial_input(self) -> np.ndarray:
        """The control input that is assumed to have been applied before a run."""
        return nearest_allowed(np.clip(0.0, self.low, self.high), self.values)

    def limit(self, x: np.ndarray, policy: np.ndarray) -> np.ndarray:
        """Clips a policy (..., steps, n_u) to the rate limits, and then to the bounds.

        A discrete input takes the nearest of its values that keeps the rate limit.
        """
        low, high = self.input_bounds(x)
        if not np.isfinite(self.max_step).any():
            policy = np.clip(policy, low[..., None, :], high[..., None, :])
            return nearest_allowed(policy, self.values)
        policy = policy.copy()
        last = x[..., -len(self.inputs) :] if self.previous_input else None
        for step in range(policy.shape[-2]):
            u = policy[..., step, :]
            if last is not None:
                u = np.minimum(np.maximum(u, last - self.max_step), last + self.max_step)
            u = nearest_allowed(
                np.minimum(np.maximum(u, low), high), self.values, last, self.max_step
            )
            last = policy[..., step, :] = u
        return policy

    @property
    def clipping_box(self) -> np.ndarray:
        """x is clipped to this box, ten widths around the region, so that no layer overflows."""
        return self.region + 10 * np.outer([-1, 1], self.region[1] - self.region[0])

    def saturated(self, u: np.ndarray, x: np.ndarray | None = None) -> np.ndarray:
        """Returns -1 where an input is on its lower bound, 1 on its upper bound, and else 0.

        `x` has x* for each row of `u`. Without it, a tunable bound counts at its widest.
        """
        rows = u.reshape(-1, len(self.inputs))
        if not len(rows):
            return np.zeros(u.shape, int)
        # The tolerance follows the inputs' own spread, since a bound may be infinite or huge.
        size = np.maximum(np.ptp(rows, axis=0), 1e-3 * np.abs(rows).max(axis=0))
        tolerance = 1e-3 * np.minimum(self.high - self.low, size)
        low, high = self.low, self.high
        if x is not None:
            low, high = self.input_bounds(x if u.ndim == x.ndim else x[:, None])
        return (u >= high - tolerance).astype(int) - (u <= low + tolerance)

    def pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Splits the interface into plain values and arrays, for saving."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
        if tuning := values.pop("tuning"):
            values["tunable"] = tuning.names
            arrays |= tuning.pack()
        return {name: value for name, value in values.items() if name not in arrays}, arrays

    @classmethod
    def unpack(cls, meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Interface":
        """Rebuilds an interface from what `pack` returned."""
        values: dict[str, Any] = {**meta, **arrays}
        if "tunable" in meta:
            values["tuning"] = Tuning.unpack(meta["tunable"], arrays)
        return cls(**{f.name: values[f.name] for f in fields(cls) if f.name in values})
