"""Controllers and observers as their users call them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from manifold_mpc.runtime.distribution import InDistributionTest
from manifold_mpc.runtime.estimation.estimator import Estimator
from manifold_mpc.runtime.expressions.predictor import Predictor
from manifold_mpc.runtime.expressions.tape import Tape
from manifold_mpc.runtime.feedback import OutputFeedback, as_float_array
from manifold_mpc.runtime.input_set import InputSet
from manifold_mpc.runtime.interface import Interface, wrapped
from manifold_mpc.runtime.layers import Layer, apply, first_outputs, fold, remembered_heads
from manifold_mpc.runtime.projection import FeasibleSet
from manifold_mpc.runtime.single import OneRow

_DOUBLE = np.dtype(float)
_ROWS_AT_ONCE = 10_000  # in the out-of-distribution test, which takes kilobytes for each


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
    control_in_loop: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """Gives the control inputs from rows of x* and of the gate's memory, which it updates."""

    @property
    def tapes(self) -> list[Tape]:
        """The model's expressions that the layers, the estimator and the projection evaluate."""
        tapes = [layer.tape for layer in self.layers if isinstance(layer, Predictor)]
        tapes += self.estimator.tapes if self.estimator else []
        tapes += [self.interface.tuning.bounds] if self.interface.tuning else []
        return [*tapes, self.input_set.coefficients] if self.input_set else tapes

    def outside_variables(self, x: np.ndarray) -> np.ndarray:
        """Returns for each row of x* the index of the variable furthest outside the region, or -1.

        Distance is in widths of the region, and is infinite for a value that is not finite.
        """
        low, high = self.interface.status_region
        with np.errstate(all="ignore"):
            x = wrapped(x, self.interface.turns)
            widths = np.maximum(low - x, x - high) / np.where(high > low, high - low, 1)
        widths[np.isnan(widths)] = np.inf
        indices = np.where((widths > 0).any(axis=1), widths.argmax(axis=1), -1)
        if test := self.in_distribution_test:
            inside = np.flatnonzero(indices < 0)
            for first in range(0, len(inside), _ROWS_AT_ONCE):
                rows = inside[first : first + _ROWS_AT_ONCE]
                far = rows[~test(x[rows])]
                indices[far] = test.steepest_variable(x[far])
        return indices


class _Fitted:
    """What a controller and an observer have in common: a fitted map and its variables."""

    def __init__(
        self, layers: Sequence[Layer], interface: Interface, settings: dict[str, Any]
    ) -> None:
        self._layers = list(layers)
        self._interface = interface
        self.variables = list(interface.variables)
        self.inputs = list(interface.inputs)
        self.horizon = interface.horizon
        self.settings = settings

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: x* = {self.variables}, u = {self.inputs}>"


class Controller(_Fitted):
    """An explicit controller: a fitted control law that replaces the online MPC.

    Get one from `manifold_mpc.load`. Call it with x*, the vector of its `variables`, to compute a
    control input, or use `start` to run it from measurements.

    Parameters
    ----------
    layers : sequence of layers
        The fitted map from x* to the policy, which is the open-loop input sequence.
    interface : Interface
        The variables, the input constraints and the sampled region.
    settings : dict
        The settings of the run that made it.
    feasible : FeasibleSet, optional
        The policies that satisfy every hard constraint, for `project`.
    move_set : InputSet, optional
        The hard constraints that each control input is projected on.
    estimator : Estimator, optional
        The Kalman filter that gives x* from measurements.
    nearness : InDistributionTest, optional
        The test of whether x* is near the training data, for `in_region`.

    Attributes
    ----------
    variables : list of str
        The names of the entries of x*.
    inputs : list of str
        The names of the control inputs.
    horizon : int
        The number of steps in a policy.
    settings : dict
        The settings of the run that made it.
    dt : float or None
        The sample time, if the system has one.
    verdict : str
        The result of its validation: "pass", "fail" or "unknown".
    reason : str
        The evidence for that verdict.
    identifier : str or None
        The release that made it and a digest of its weights and settings, as in its C header, its
        FMU and its report. It is None unless the controller was loaded from a file.
    tunable : dict
        The range `(low, high)` of each tunable constant. Their values are part of x*.
    can_project : bool
        Whether `project` is available.
    """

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
        self.identifier: str | None = None
        ranges = interface.tuning.ranges.T.tolist() if interface.tuning else []
        self.tunable = dict(zip(interface.tunable, map(tuple, ranges), strict=True))
        self.can_project = feasible is not None
        self.dt: float | None = settings.get("problem", {}).get("dt")
        validation = settings.get("verdict", {})
        self.verdict: str = validation.get("verdict", "unknown")
        self.reason: str = validation.get("reason", "It was saved without a verdict.")
        # In NumPy a call costs more than its arithmetic, so fewer and larger layers are faster.
        first_input_layers = fold(first_outputs(layers, len(self.inputs)), through_bottlenecks=True)
        self.parts = ControllerParts(
            layers=self._layers,
            first_input_layers=first_input_layers,
            interface=interface,
            feasible_set=feasible,
            input_set=move_set,
            estimator=estimator,
            in_distribution_test=nearness,
            control_in_loop=self._control_in_loop,
        )
        self._clipping_box = interface.clipping_box
        # The rest serves the fast path of a call with one row.
        self._only_saturates = (
            move_set is None
            and not interface.previous_input
            and interface.turns is None
            and not interface.has_tuned_bounds
            and not interface.values
        )
        self._box = list(zip(*self._clipping_box.tolist(), strict=True))
        self._one_row = OneRow(first_input_layers).__call__
        self._low, self._high = interface.low, interface.high

    def __call__(self, x: ArrayLike) -> np.ndarray:
        """Computes the control input to apply.

        Parameters
        ----------
        x : array_like, shape (n,) or (m, n)
            One value of x*, in the order of `variables`, or a batch of m rows.

        Returns
        -------
        ndarray, shape (n_u,) or (m, n_u)
            The control input, which is always within its bounds, or one of its `values`.

        Raises
        ------
        ValueError
            If `x` has the wrong shape or is not finite.
        """
        if type(x) is not np.ndarray or x.dtype is not _DOUBLE:
            x = as_float_array(x, "x")
        if x.shape == (len(self._box),) and self._only_saturates:
            for value, (low, high) in zip(x.tolist(), self._box):  # noqa: B905
                if not low <= value <= high:
                    break
            else:  # the common case, with no check left to make
                return np.fmin(np.fmax(self._one_row(x), self._low), self._high)
        return self._checked_control(x)[0]

    def has_move(self, x: ArrayLike) -> np.ndarray:
        """Tells whether the control input at x satisfies the constraints that it is projected on.

        Only controllers from `auto` have such constraints. For the others it is always True.

        Parameters
        ----------
        x : array_like, shape (n,) or (m, n)
            One value of x*, in the order of `variables`, or a batch of m rows.

        Returns
        -------
        bool or ndarray of bool, shape (m,)
            False where no control input within the bounds and rate limits satisfies them.

        Raises
        ------
        ValueError
            If `x` has the wrong shape or is not finite.
        """
        return self._checked_control(x)[1]

    def _control(
        self, x: np.ndarray, heads: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the control input, and whether it satisfies the projected constraints."""
        u = apply(self.parts.first_input_layers, np.clip(x, *self._clipping_box), heads)
        u = self._interface.limit(x, u[..., None, :])[..., 0, :]
        if self.parts.input_set is None:
            return u, np.full(x.shape[:-1], True)[()]
        rows = np.atleast_2d(x)
        infinite = np.full((len(rows), 1, len(self.inputs)), np.inf)
        low = self._interface.limit(rows, -infinite)[:, 0]
        high = self._interface.limit(rows, infinite)[:, 0]
        chosen, is_discrete = np.atleast_2d(u), self._interface.is_discrete
        low, high = np.where(is_discrete, chosen, [low, high])  # only continuous inputs may move
        u, feasible = self.parts.input_set.project(rows, chosen, low=low, high=high)
        u = np.where(is_discrete, chosen, u)
        return (u, feasible) if x.ndim == 2 else (u[0], feasible[0])

    def policy(self, x: ArrayLike) -> np.ndarray:
        """Predicts the MPC's whole open-loop input sequence.

        Parameters
        ----------
        x : array_like, shape (n,) or (m, n)
            One value of x*, in the order of `variables`, or a batch of m rows.

        Returns
        -------
        ndarray, shape (horizon, n_u) or (m, horizon, n_u)
            The control input at each step, within the bounds and the rate limits.

        Raises
        ------
        ValueError
            If `x` has the wrong shape or is not finite.
        """
        x = self._checked(x)
        flat = apply(self._layers, np.clip(x, *self._clipping_box))
        policy = flat.reshape(*x.shape[:-1], self.horizon, len(self.inputs))
        if self.parts.input_set:
            policy[..., 0, :] = self._control(x)[0]
        return self._interface.limit(x, policy)

    def in_region(self, x: ArrayLike) -> np.ndarray:
        """Tells whether x lies in the region of the training data and of ordinary runs.

        Parameters
        ----------
        x : array_like, shape (n,) or (m, n)
            One value of x*, in the order of `variables`, or a batch of m rows.

        Returns
        -------
        bool or ndarray of bool, shape (m,)
            True where each variable is within its range. For a large plant, or one with
            `starts`, x must also be near the training data.

        Raises
        ------
        ValueError
            If `x` has the wrong shape or is not finite.
        """
        return self._in_region(self._checked(x))

    def _in_region(self, x: np.ndarray) -> np.ndarray:
        low, high = self._interface.status_region
        inside = ((x >= low) & (x <= high)).all(axis=-1)
        in_distribution = self.parts.in_distribution_test
        return inside & in_distribution(x) if in_distribution else inside

    def outside_variable(self, x: ArrayLike) -> str | list[str | None] | None:
        """Tells which variable puts x outside the region of `in_region`.

        Parameters
        ----------
        x : array_like, shape (n,) or (m, n)
            One value of x*, in the order of `variables`, or a batch of m rows.

        Returns
        -------
        str or None, or a list of m of those
            The variable that is furthest outside its range, in widths of that range, or else the
            one that adds most to the distance from the training data. None within the region.

        Raises
        ------
        ValueError
            If `x` has the wrong shape or is not finite.
        """
        x = self._checked(x)
        indices = self.parts.outside_variables(np.atleast_2d(x))
        names = [self.variables[i] if i >= 0 else None for i in indices]
        return names if x.ndim == 2 else names[0]

    def project(self, x: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Projects the predicted policy on the set that satisfies every hard constraint.

        Parameters
        ----------
        x : array_like, shape (n,) or (m, n)
            One value of x*, in the order of `variables`, or a batch of m rows.

        Returns
        -------
        policy : ndarray, shape (horizon, n_u) or (m, horizon, n_u)
            The nearest feasible input sequence, or the predicted one where none is feasible.
        feasible : bool or ndarray of bool, shape (m,)
            Whether a feasible input sequence exists.

        Raises
        ------
        ValueError
            If `can_project` is False, or if `x` has the wrong shape or is not finite.
        """
        if self.parts.feasible_set is None:
            raise ValueError(
                "This controller has no feasible set to project on. That needs a linear model, "
                "linear constraints, continuous inputs, and every state in x*. Use "
                "manifold_mpc.online.Guard."
            )
        x = self._checked(x)
        rows = np.atleast_2d(x)
        policies = self.policy(rows)
        feasible = np.zeros(len(rows), bool)
        for i, row in enumerate(rows):
            if (nearest := self.parts.feasible_set.project(row, policies[i])) is not None:
                policies[i], feasible[i] = self._interface.limit(row, nearest), True
        return (policies, feasible) if x.ndim == 2 else (policies[0], feasible[0])

    def start(self) -> OutputFeedback:
        """Begins a run from measurements.

        Returns
        -------
        OutputFeedback
            A new loop. Call it at every sample, as in `u = loop(measurements, references)`.
        """
        return OutputFeedback(
            self._checked_control,
            self._in_region,
            self._interface,
            self.parts.estimator,
            self.parts.outside_variables,
            remembered_heads(self._layers),
        )

    def _checked_control(
        self, x: ArrayLike, heads: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._control(self._checked(x), heads)

    def _control_in_loop(self, x: np.ndarray, heads: np.ndarray) -> np.ndarray:
        return self._checked_control(x, heads)[0]

    def _checked(self, x: ArrayLike) -> np.ndarray:
        """Returns x as an array with its periodic variables wrapped, or raises ValueError."""
        x = as_float_array(x, "x")
        count = len(self.variables)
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
    """The inverse of a controller's map: it estimates x* from a whole open-loop input sequence.

    Get one from `manifold_mpc.load`. It is not a state estimator that runs from measurements; for
    that, see `Controller.start`.

    Parameters
    ----------
    layers : sequence of layers
        The fitted map from the policy to x*.
    interface : Interface
        The variables, the input constraints and the sampled region.
    settings : dict
        The settings of the run that made it.

    Attributes
    ----------
    variables : list of str
        The names of the entries of x*.
    inputs : list of str
        The names of the control inputs.
    horizon : int
        The number of steps in a policy.
    settings : dict
        The settings of the run that made it.
    """

    def __call__(self, policy: ArrayLike) -> np.ndarray:
        """Estimates the x* at which the MPC would choose a policy.

        Parameters
        ----------
        policy : array_like, shape (horizon, n_u) or (m, horizon, n_u)
            One open-loop input sequence, or a batch of m.

        Returns
        -------
        ndarray, shape (n,) or (m, n)
            x* in the order of `variables`, clipped to the sampled region.

        Raises
        ------
        ValueError
            If `policy` has the wrong shape or is not finite.
        """
        policy = as_float_array(policy, "policy")
        shape = (self.horizon, len(self.inputs))
        if policy.ndim not in (2, 3) or policy.shape[-2:] != shape:
            raise ValueError(
                f"policy must have shape {shape}, or be a batch of such; got {policy.shape}."
            )
        if not np.isfinite(policy).all():
            raise ValueError("policy is not finite.")
        flat = policy.reshape(*policy.shape[:-2], shape[0] * shape[1])
        return np.clip(apply(self._layers, flat), *self._interface.region)
