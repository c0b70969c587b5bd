"""The estimator of a controller's exported C, for a batch of runs."""

import ctypes
from copy import copy

import numpy as np

from manifold_mpc.export.verification.native import NativeController


class NativeMemory:
    """Does what `Memory` does, with the C loop's own state and code."""

    def __init__(self, native: NativeController, count: int) -> None:
        """`native` is a controller with an estimator. Its control law is not used."""
        interface, estimator = native.controller.parts.interface, native.controller.parts.estimator
        assert estimator
        self._library, self._trims = native.library(), estimator.trims
        self._past_inputs = interface.past_inputs
        shapes = {
            "x": (len(interface.variables),),
            "past": (interface.depth, len(interface.inputs)),
            "s": (len(estimator.process),),
        } | ({"trim": (len(estimator.spans),)} if len(estimator.spans) else {})
        self._fields = _fields(self._library, shapes)
        self._states = np.empty((count, self._fields.itemsize), np.uint8)
        self._library.init_rows(count, self._states.ctypes)

    @property
    def past(self) -> np.ndarray:
        """The control inputs that were applied, newest first. They may be written."""
        return self._field("past")

    @property
    def s(self) -> np.ndarray:
        """The filter's scaled estimate."""
        return self._field("s")

    def take(self, rows: np.ndarray) -> "NativeMemory":
        """Returns the memory of some of the runs."""
        part = copy(self)
        vars(part)["_states"] = self._states[rows]
        return part

    def update(self, y: np.ndarray, references: np.ndarray, integrating: bool = True) -> np.ndarray:
        """Returns x* for this sample."""
        y, references = (np.ascontiguousarray(each, "f4") for each in (y, references))
        past = self.past.copy()
        self._library.update_rows(
            len(y), self._states.ctypes, y.ctypes, references.ctypes, int(not integrating)
        )
        if not integrating:  # a first `follow` takes all past inputs for the present one
            self.past[:] = past
            for place, (i, lag) in enumerate(self._past_inputs, -len(self._past_inputs)):
                self._field("x")[:, place] = past[:, lag - 1, i]
        x_star = self._field("x").astype(float)
        if len(self._trims):
            x_star[:, -self._trims.shape[1] :] += self._field("trim") @ self._trims
        return x_star

    def record_input(self, u: np.ndarray) -> None:
        """Stores the control input that is applied at this sample."""
        self.past[:] = np.concatenate([u[:, None], self.past[:, :-1]], axis=1)

    def _field(self, name: str) -> np.ndarray:
        return self._states.view(self._fields)[name][:, 0]


def _fields(library: ctypes.CDLL, shapes: dict[str, tuple[int, ...]]) -> np.dtype:
    """Describes these arrays of the C struct, which are in the order of its `state_layout`."""
    size, *layout = (ctypes.c_size_t * (1 + 2 * len(shapes))).in_dll(library, "state_layout")
    entries = zip(layout[1::2], shapes.values(), strict=True)
    formats = [(f"f{entry}", shape) for entry, shape in entries]
    return np.dtype(
        {"names": list(shapes), "formats": formats, "offsets": layout[::2], "itemsize": size}
    )
