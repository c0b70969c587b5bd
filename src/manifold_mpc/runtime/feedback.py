"""A controller while it runs: measurements in, moves out."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from manifold_mpc.runtime.estimator import Estimator
from manifold_mpc.runtime.interface import Interface, wrapped
from manifold_mpc.runtime.memory import ARRAYS, Memory, reference_indices

OUTSIDE, NO_MOVE, MISSING = 1, 2, 4


def as_float_array(value: ArrayLike, what: str) -> np.ndarray:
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
    """The names of the measurements, and of the references."""
    measured = interface.history["measure"] if interface.history else None
    measured = (
        estimator.sensors if estimator else measured or interface.variables[: interface.n_observed]
    )
    return measured, [
        interface.variables[interface.n_observed + i]
        for i in reference_indices(interface, estimator)
    ]


class OutputFeedback:
    """Keeps the estimate, any history, and the past moves. Each move is taken to be applied.

    `status` is that of the last call, a sum of 1: x* is outside the sampled region; 2: no move
    keeps the projected constraints; 4: a measurement was missing. `estimate` holds x* by name.
    """

    def __init__(
        self,
        move: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        inside: Callable[[np.ndarray], np.ndarray],
        interface: Interface,
        estimator: Estimator | None,
    ) -> None:
        self._inside = inside
        self._move, self._interface, self._estimator = move, interface, estimator
        self._memory = Memory(interface, estimator, 1)
        self.measurements, self.references = argument_names(interface, estimator)
        self.status = 0
        self.estimate: dict[str, float] = {}

    @property
    def past(self) -> np.ndarray:
        """The moves applied so far, newest first. Set `past[0]` if the actuator did otherwise."""
        return self._memory.past[0]

    def __call__(
        self, measurements: ArrayLike, rest: ArrayLike = (), *, references: ArrayLike | None = None
    ) -> np.ndarray:
        """The next move. `rest` is the references; any previous inputs may follow them."""
        given = as_float_array(rest if references is None else references, "references").ravel()
        count, n_u, last = len(self.references), len(self._interface.inputs), None
        if self._interface.previous_input and given.size == count + n_u:
            given, last = given[:count], self._checked(given[count:], self._interface.inputs)
        y, given = self._arguments(measurements, given)
        if last is not None and not self._interface.history:  # a history keeps its own moves
            self._memory.past[:, 0] = last
        x = self._see(y, given, trimming=True)
        move, kept = self._move(x if last is None else np.append(x[:-n_u], last))
        self.status += NO_MOVE * (not kept)
        self._memory.record_input(move[None])
        return move

    def follow(self, measurements: ArrayLike, references: ArrayLike, move: ArrayLike) -> None:
        """In place of a call, while someone else decides on the `move` that is applied now."""
        y, given = self._arguments(measurements, references)
        applied = self._checked(move, self._interface.inputs)
        if not self._memory.started:
            self._memory.past[:] = applied
        self._see(y, given, trimming=False)
        self._memory.record_input(applied)

    def get_state(self) -> dict[str, Any]:
        """A copy of all that the loop remembers, for `set_state`. It can be written as JSON."""
        return {
            "started": self._memory.started,
            "status": int(self.status),
            "estimate": dict(self.estimate),
            "names": self._names(),
            **{name: getattr(self._memory, name)[0].tolist() for name in ARRAYS},
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Goes on from what `get_state` returned, in any loop of the same controller.

        Raises ValueError, and changes nothing, if the state does not fit this loop.
        """
        if not isinstance(state, Mapping) or state.keys() != self.get_state().keys():
            raise ValueError("This is not a loop's state. Pass what `get_state` returned.")
        if state["names"] != self._names():
            raise ValueError(f"This state is of another controller, with {state['names']}.")
        memory = Memory(self._interface, self._estimator, 1)
        for name in ARRAYS:
            values, target = (
                as_float_array(state[name], f"The state's {name!r}"),
                getattr(memory, name),
            )
            if values.shape != target.shape[1:] and (values.size or target.size):
                raise ValueError(f"The state's {name!r} does not fit this controller.")
            target[0] = values.reshape(target.shape[1:])
        memory.started = bool(state["started"])
        status, estimate = int(state["status"]), dict(state["estimate"])
        self._memory, self.status, self.estimate = memory, status, estimate

    def _names(self) -> dict[str, list[str]]:
        return {
            "measurements": list(self.measurements),
            "variables": list(self._interface.variables),
            "inputs": list(self._interface.inputs),
        }

    def _arguments(self, measurements: ArrayLike, references: ArrayLike) -> list[np.ndarray]:
        """Nothing changes until all of them are known to be sound."""
        y = as_float_array(measurements, "measurements").reshape(1, -1)
        if y.size != len(self.measurements):
            raise ValueError(
                f"measurements must hold {', '.join(self.measurements)}; got {y.size} values."
            )
        given, y = y[0], self._estimator.believed(y) if self._estimator else y
        if not (self._memory.started or np.isfinite(y).all()):
            raise ValueError(f"Of the first measurements, {given}, one is missing. Wait for all.")
        return [y, self._checked(references, self.references)]

    def _checked(self, values: ArrayLike, names: list[str]) -> np.ndarray:
        row = as_float_array(values, ", ".join(names)).reshape(1, -1)
        if row.size != len(names) or not np.isfinite(row).all():
            raise ValueError(f"Expected finite values of [{', '.join(names)}]; got {row[0]}.")
        return row

    def _see(self, y: np.ndarray, references: np.ndarray, trimming: bool) -> np.ndarray:
        interface, memory = self._interface, self._memory
        x = memory.update(y, references, trimming)[0]
        plain = wrapped(np.append(memory.own, memory.known), interface.turns)
        self.status = int(
            OUTSIDE * (not self._inside(plain)) + MISSING * (not np.isfinite(y).all())
        )
        self.estimate = dict(zip(interface.variables, plain.tolist(), strict=True))
        return x
