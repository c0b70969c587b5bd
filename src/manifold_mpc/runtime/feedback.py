"""A controller while it runs: from measurements to control inputs."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from manifold_mpc.runtime.estimation.estimator import Estimator
from manifold_mpc.runtime.interface import Interface, wrapped
from manifold_mpc.runtime.memory import ARRAYS, Memory, reference_indices

# The flags whose sum is a loop's status.
OUTSIDE, INFEASIBLE, MISSING, STUCK, RESTARTED = 1, 2, 4, 8, 16


def as_float_array(value: ArrayLike, what: str) -> np.ndarray:
    """Converts a user's argument to an array of floats, or raises ValueError about `what`."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "fiubO":
            return array.astype(float, copy=False)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{what} must be a regular array of real numbers.")


def argument_names(
    interface: Interface, estimator: Estimator | None
) -> tuple[list[str], list[str]]:
    """Returns the names of the measurements and of the references that a loop takes."""
    if estimator:
        measured = estimator.sensors
    elif interface.history:
        measured = interface.history["measure"]
    else:
        measured = interface.variables[: interface.n_observed]
    appended = interface.variables[interface.n_observed :]
    given = [appended[i] for i in reference_indices(interface, estimator)]
    return measured, [name for name in given if name not in interface.tunable]


class OutputFeedback:
    """One run of a controller from measurements, as `Controller.start` returns it.

    Call it once at every sample. It keeps the state estimate, any history of measurements, and the
    past control inputs. It assumes that each control input it returns is applied.

    Parameters
    ----------
    control : callable
        Gives the control input for x*, and whether that satisfies the projected constraints.
    in_region : callable
        Tells whether x* is in the region.
    interface : Interface
        The controller's variables and input constraints.
    estimator : Estimator or None
        The controller's Kalman filter, if it has one.
    outside_variables : callable, optional
        Gives for rows of x* the index of the variable that is outside the region, or -1.
    heads : int, optional
        The length of a gate's memory, which `control` then takes after x* and updates.

    Attributes
    ----------
    measurements : list of str
        The names of the measurements that a call takes.
    references : list of str
        The names of the references and known parameters that a call takes.
    status : int
        Of the last call, the sum of 1 if x* was outside the region, 2 if no control input
        satisfied the projected constraints, 4 if a reading was missing or rejected, 8 if a sensor
        is stuck, and 16 if the estimator restarted.
    estimate : dict
        x* at the last call, by name.
    """

    def __init__(
        self,
        control: Callable[..., tuple[np.ndarray, np.ndarray]],
        in_region: Callable[[np.ndarray], np.ndarray],
        interface: Interface,
        estimator: Estimator | None,
        outside_variables: Callable[[np.ndarray], np.ndarray] | None = None,
        heads: int = 0,
    ) -> None:
        self._heads = np.zeros(heads, np.int8)
        self._outside_variables = outside_variables
        self._control = control
        self._in_region = in_region
        self._interface = interface
        self._estimator = estimator
        self._memory = Memory(interface, estimator, count=1)
        self.measurements, self.references = argument_names(interface, estimator)
        self._tuned = interface.tuning.defaults if interface.tuning else np.empty(0)
        self.status = 0
        self.estimate: dict[str, float] = {}

    @property
    def past(self) -> np.ndarray:
        """The past control inputs, newest first. Set `past[0]` if the actuator applied another."""
        return self._memory.past[0]

    @property
    def tuned(self) -> dict[str, float]:
        """The present value of each tunable constant."""
        return dict(zip(self._interface.tunable, self._tuned.tolist(), strict=True))

    @property
    def residuals(self) -> dict[str, float]:
        """Each sensor's latest finite reading minus its prediction, in standard deviations."""
        return self._by_sensor(self._memory.sensors.residual)

    @property
    def missing(self) -> dict[str, int]:
        """For how many samples in a row each sensor's reading has been missing or rejected."""
        return self._by_sensor(self._memory.sensors.missing.astype(int))

    @property
    def stuck(self) -> dict[str, bool]:
        """Whether each sensor repeats one reading although the estimator expects it to move."""
        return self._by_sensor(self._memory.sensors.stuck > 0)

    @property
    def outside_variable(self) -> str | None:
        """The variable of x* that set status 1 at the last call, or None if that was not set."""
        if not (self.status & OUTSIDE and self._outside_variables):
            return None
        names = self._interface.variables
        return names[self._outside_variables(np.array([[self.estimate[n] for n in names]]))[0]]

    def __call__(
        self, measurements: ArrayLike, rest: ArrayLike = (), *, references: ArrayLike | None = None
    ) -> np.ndarray:
        """Computes the control input for this sample.

        Parameters
        ----------
        measurements : array_like
            The readings, in the order of the attribute `measurements`. NaN marks a missing one.
        rest : array_like, optional
            The references, in the order of the attribute `references`. If x* holds the previous
            control inputs, these may follow, and then replace those that the loop remembers.
        references : array_like, optional
            The same as `rest`, given by keyword.

        Returns
        -------
        ndarray, shape (n_u,)
            The control input to apply now.

        Raises
        ------
        ValueError
            If an argument has the wrong length, a reference is not finite, or a measurement is
            missing or outside its range at the first call. The loop is then unchanged.
        """
        given = as_float_array(rest if references is None else references, "references").ravel()
        count, n_u = len(self.references), len(self._interface.inputs)
        previous = None
        if self._interface.previous_input and given.size == count + n_u:
            previous = self._checked(given[count:], self._interface.inputs)
            given = given[:count]
        y, given = self._arguments(measurements, given)
        if previous is not None and not self._interface.history:  # a history keeps its own inputs
            self._memory.past[:, 0] = previous
        x = self._update(y, given, integrating=True)
        x = x if previous is None else np.append(x[:-n_u], previous)
        u, feasible = self._control(x, self._heads) if self._heads.size else self._control(x)
        if not feasible:
            self.status += INFEASIBLE
        self._memory.record_input(u[None])
        return u

    def tune(self, /, **values: float) -> None:
        """Changes tunable constants from the next call on. The estimate is kept.

        Parameters
        ----------
        **values : float
            The new value of each constant that changes, as in `loop.tune(T_max=44)`.

        Raises
        ------
        ValueError
            If a constant is not tunable, or a value is outside its range. Nothing changes then.
        """
        self._tuned = self._tuned_to(values)

    def follow(self, measurements: ArrayLike, references: ArrayLike, move: ArrayLike) -> None:
        """Tracks the plant for one sample of manual control, for a bumpless transfer later.

        Use it in place of a call. It updates the estimate, `status` and the past control inputs.

        Parameters
        ----------
        measurements : array_like
            The readings, in the order of the attribute `measurements`. NaN marks a missing one.
        references : array_like
            The references, in the order of the attribute `references`.
        move : array_like, shape (n_u,)
            The control input that is applied now.

        Raises
        ------
        ValueError
            For the same reasons as a call, or if `move` is not finite.
        """
        y, given = self._arguments(measurements, references)
        applied = self._checked(move, self._interface.inputs)
        if not self._memory.started:
            self._memory.past[:] = applied
        self._update(y, given, integrating=False)
        self._memory.record_input(applied)
        self._heads[:] = 0

    def get_state(self) -> dict[str, Any]:
        """Copies all that the loop remembers, so that `set_state` can resume the run.

        Returns
        -------
        dict
            Plain values, which `json.dump` can write.
        """
        return {
            "started": self._memory.started,
            "status": int(self.status),
            "estimate": dict(self.estimate),
            "names": self._names(),
            **{name: getattr(self._memory, name)[0].tolist() for name in ARRAYS},
            **({"tuned": self.tuned} if self.tuned else {}),
            **({"heads": self._heads.tolist()} if self._heads.size else {}),
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Resumes a run from a saved state.

        Parameters
        ----------
        state : mapping
            What `get_state` returned, in any loop of the same controller.

        Raises
        ------
        ValueError
            If the state does not fit this loop, which is then unchanged.
        """
        memory = Memory(self._interface, self._estimator, count=1)
        if isinstance(state, Mapping):  # a state from an earlier release has no diagnosis
            state = {"sensor_record": memory.sensor_record[0], **state}
        if not isinstance(state, Mapping) or state.keys() != self.get_state().keys():
            raise ValueError("This is not a loop's state. Pass what `get_state` returned.")
        if state["names"] != self._names():
            raise ValueError(f"This state is of another controller, with {state['names']}.")
        for name in ARRAYS:
            values = as_float_array(state[name], f"The state's {name!r}")
            target = getattr(memory, name)
            if values.shape != target.shape[1:] and (values.size or target.size):
                raise ValueError(f"The state's {name!r} does not fit this controller.")
            target[0] = values.reshape(target.shape[1:])
        saved = state.get("tuned", {})
        if not isinstance(saved, Mapping) or saved.keys() != self.tuned.keys():
            raise ValueError("The state's 'tuned' does not fit this controller.")
        tuned = self._tuned_to(saved)
        heads = as_float_array(state.get("heads", []), "The state's 'heads'")
        if heads.shape != self._heads.shape or not np.isin(heads, (-1, 0, 1)).all():
            raise ValueError("The state's 'heads' does not fit this controller.")
        memory.started = bool(state["started"])
        status, estimate = int(state["status"]), dict(state["estimate"])
        self._memory, self.status, self.estimate = memory, status, estimate
        self._tuned, self._heads = tuned, heads.astype(np.int8)

    def _tuned_to(self, values: Mapping[str, float]) -> np.ndarray:
        if tuning := self._interface.tuning:
            return tuning.changed(self._tuned, values)
        if values:
            raise ValueError(
                f"{', '.join(values)} cannot be tuned: this controller was trained without "
                "`tunable` constants."
            )
        return self._tuned

    def _by_sensor(self, values: np.ndarray) -> dict[str, Any]:
        names = self._estimator.sensors if self._estimator else []
        return dict(zip(names, values[0].tolist(), strict=True))

    def _names(self) -> dict[str, list[str]]:
        return {
            "measurements": list(self.measurements),
            "variables": list(self._interface.variables),
            "inputs": list(self._interface.inputs),
        }

    def _arguments(self, measurements: ArrayLike, references: ArrayLike) -> list[np.ndarray]:
        """Checks the measurements and the references, and returns each as one row."""
        y = as_float_array(measurements, "measurements").reshape(1, -1)
        if y.size != len(self.measurements):
            raise ValueError(
                f"measurements must hold {', '.join(self.measurements)}; got {y.size} values."
            )
        if not self._memory.started:
            ready = np.isfinite(y)
            if estimator := self._estimator:
                ready = np.isfinite(estimator.without_fault_codes(y)) | (estimator.first_wait > 0)
            if not ready.all():
                lacking = ", ".join(np.array(self.measurements)[~ready[0]])
                raise ValueError(
                    f"The first measurements, {y[0]}, are incomplete. "
                    f"Start once there is a valid reading of {lacking}."
                )
        return [y, self._checked(references, self.references)]

    def _checked(self, values: ArrayLike, names: list[str]) -> np.ndarray:
        row = as_float_array(values, ", ".join(names)).reshape(1, -1)
        if row.size != len(names) or not np.isfinite(row).all():
            raise ValueError(f"Expected finite values of [{', '.join(names)}]; got {row[0]}.")
        return row

    def _update(self, y: np.ndarray, references: np.ndarray, integrating: bool) -> np.ndarray:
        """Updates the memory, `status` and `estimate`, and returns x* for the control law."""
        memory = self._memory
        x = memory.update(y, np.append(references, self._tuned)[None], integrating)[0]
        # The estimate is x* without the integrator's offsets on the set points.
        estimate = wrapped(np.append(memory.own, memory.known), self._interface.turns)
        self.estimate = dict(zip(self._interface.variables, estimate.tolist(), strict=True))
        self.status = 0 if self._in_region(estimate) else OUTSIDE
        sensors = memory.sensors
        if sensors.missing.any() if self._estimator else not np.isfinite(y).all():
            self.status += MISSING
        if self._estimator and self._estimator.reports_faults:
            self.status += STUCK if sensors.stuck.any() else 0
            self.status += RESTARTED if memory.restarted[0] else 0
        return x
