"""Controllers and observers as their users call them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from manifold_mpc.runtime.distribution import InDistributionTest
from manifold_mpc.runtime.estimator import Estimator
from manifold_mpc.runtime.feedback import OutputFeedback, as_float_array
from manifold_mpc.runtime.input_set import InputSet
from manifold_mpc.runtime.interface import Interface, wrapped
from manifold_mpc.runtime.layers import Layer, apply, first_outputs, fold
from manifold_mpc.runtime.projection import FeasibleSet
from manifold_mpc.runtime.single import OneRow
from manifold_mpc.runtime.tape import Tape

_DOUBLE = np.dtype(float)


@dataclass(frozen=True)
class ControllerParts:
    """What a controller consists of. The rest of this library reads it; it is not a public API."""

    layers: list[Layer]
    """The map from x* to the whole policy."""
    first_input_layers: list[Layer]
    """The same map, reduced to the first control input."""
    interface: Interface
    feasible_set: FeasibleSet | None
    """The policies that satisfy every hard constraint, for `Controller.project`."""
    input_set: InputSet | None
    """The constraints that each control input is projected on."""
    estimator: Estimator | None
    in_distribution_test: InDistributionTest | None

    @property
    def tapes(self) -> list[Tape]:
        """The model's expressions that the estimator and the projection evaluate."""
        tapes = self.estimator.tapes if self.estimator else []
        return [*tapes, self.input_set.coefficients] if self.input_set else tapes


class _Fitted:
    def __init__(
        self, layers: Sequence[Layer], interface: Interface, settings: dict[str, Any]
    ) -> None:
        self._layers, self._interface = list(layers), interface
        self.variables = list(interface.variables)
        self.inputs = list(interface.inputs)
        self.horizon = interface.horizon
        self.settings = settings

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: x* = {self.variables}, u = {self.inputs}>"


class Controller(_Fitted):
    """An explicit controller. x is one x*, in the order of `variables`, or a batch of rows."""

    def __init__(
        self,
        layers: Sequence[Layer],
        interface: Interface,
        settings: dict[str, Any],
        feasible: FeasibleSet | None = None,
        move_set: InputSet | None = None,
        estimator: Estimator | None = None,
        nearness: InDistributionTest | None = None,
    ) -> None:
        super().__init__(layers, interface, settings)
        self._feasible, self._move_set, self._estimator = feasible, move_set, estimator
        self._nearness = nearness
        self._plain = move_set is None and not interface.previous_input and interface.turns is None
        self.can_project = feasible is not None
        self.dt: float | None = settings.get("problem", {}).get("dt")
        judged = settings.get("verdict", {})
        self.verdict: str = judged.get("verdict", "unknown")
        self.reason: str = judged.get("reason", "It was saved without a verdict.")
        self._reach = interface.clipping_box
        self._box = list(zip(*self._reach.tolist(), strict=True))
        # In NumPy a call costs more than its arithmetic, so fewer and larger layers are faster.
        self._first = fold(first_outputs(layers, len(self.inputs)), through_bottlenecks=True)
        self.parts = ControllerParts(
            layers=self._layers,
            first_input_layers=self._first,
            interface=interface,
            feasible_set=feasible,
            input_set=move_set,
            estimator=estimator,
            in_distribution_test=nearness,
        )
        self._one = OneRow(self._first).__call__
        self._low, self._high = interface.low, interface.high

    def __call__(self, x: ArrayLike) -> np.ndarray:
        """The move to apply: (n_u,), or (m, n_u)."""
        if type(x) is not np.ndarray or x.dtype is not _DOUBLE:
            x = as_float_array(x, "x")
        if x.shape == (len(self._box),) and self._plain:
            for value, (low, high) in zip(x.tolist(), self._box):  # noqa: B905
                if not low <= value <= high:
                    break
            else:  # the common case, with no check left to make
                return np.fmin(np.fmax(self._one(x), self._low), self._high)
        return self._checked_move(x)[0]

    def has_move(self, x: ArrayLike) -> np.ndarray:
        """Whether the move keeps the constraints that this controller projects it on.

        False means that no move within the input limits does. Only `auto` has such constraints.
        """
        return self._checked_move(x)[1]

    def _move(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        move = apply(self._first, np.clip(x, *self._reach))
        move = self._interface.limit(x, move[..., None, :])[..., 0, :]
        if self._move_set is None:
            return move, np.full(x.shape[:-1], True)[()]
        rows = np.atleast_2d(x)
        sides = np.full((len(rows), 1, len(self.inputs)), np.inf)
        low, high = (self._interface.limit(rows, side)[:, 0] for side in (-sides, sides))
        moves, kept = self._move_set.project(rows, np.atleast_2d(move), low, high)
        return (moves, kept) if x.ndim == 2 else (moves[0], kept[0])

    def policy(self, x: ArrayLike) -> np.ndarray:
        """All N moves, within bounds and step limits: (N, n_u), or (m, N, n_u)."""
        x = self._checked(x)
        flat = apply(self._layers, np.clip(x, *self._reach))
        policy = flat.reshape(*x.shape[:-1], self.horizon, len(self.inputs))
        if self._move_set:
            policy[..., 0, :] = self._move(x)[0]
        return self._interface.limit(x, policy)

    def in_region(self, x: ArrayLike) -> np.ndarray:
        """Whether each variable lies within the range that was sampled.

        For a large plant, or one with `starts`, x must also be near the training data.
        """
        return self._inside(self._checked(x))

    def _inside(self, x: np.ndarray) -> np.ndarray:
        low, high = self._interface.region
        inside = ((x >= low) & (x <= high)).all(axis=-1)
        return inside & self._nearness(x) if self._nearness else inside

    def project(self, x: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The policy, moved to the nearest one that keeps every hard constraint, and `feasible`.

        Where no policy keeps them all, `feasible` is False and the policy is left as predicted.
        """
        if self._feasible is None:
            raise ValueError(
                "This controller has no feasible set to project on. That needs a linear model, "
                "linear constraints, and every state in x*. Use manifold_mpc.online.Guard."
            )
        x = self._checked(x)
        rows = np.atleast_2d(x)
        policies, feasible = self.policy(rows), np.zeros(len(rows), bool)
        for i, row in enumerate(rows):
            if (nearest := self._feasible.project(row, policies[i])) is not None:
                policies[i], feasible[i] = self._interface.limit(row, nearest), True
        return (policies, feasible) if x.ndim == 2 else (policies[0], feasible[0])

    def start(self) -> OutputFeedback:
        """Begins a run: `loop = controller.start()`, then `loop(measurements, references)`."""
        return OutputFeedback(self._checked_move, self._inside, self._interface, self._estimator)

    def _checked_move(self, x: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        return self._move(self._checked(x))

    def _checked(self, x: ArrayLike) -> np.ndarray:
        x, count = as_float_array(x, "x"), len(self.variables)
        if x.ndim not in (1, 2) or x.shape[-1] != count:
            raise ValueError(
                f"x must have shape ({count},) or (m, {count}), holding "
                f"{', '.join(self.variables)}; got {x.shape}."
            )
        if not np.isfinite(x).all():
            where = np.argwhere(~np.isfinite(x))[0]
            row = f" in row {where[0]}" if x.ndim == 2 else ""
            raise ValueError(f"x is not finite: {self.variables[where[-1]]} is {x[*where]}{row}.")
        return wrapped(x, self._interface.turns)


class Observer(_Fitted):
    """The inverse map, from a whole policy to x*."""

    def __call__(self, policy: ArrayLike) -> np.ndarray:
        """(N, n_u) -> (n_x*,), or (m, N, n_u) -> (m, n_x*)."""
        policy, shape = as_float_array(policy, "policy"), (self.horizon, len(self.inputs))
        if policy.ndim not in (2, 3) or policy.shape[-2:] != shape:
            raise ValueError(
                f"policy must have shape {shape}, or be a batch of such; got {policy.shape}."
            )
        if not np.isfinite(policy).all():
            raise ValueError("policy is not finite.")
        flat = policy.reshape(*policy.shape[:-2], shape[0] * shape[1])
        return np.clip(apply(self._layers, flat), *self._interface.region)
