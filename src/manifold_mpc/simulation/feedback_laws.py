"""A controller or the implicit MPC, together with the system's estimator if it has one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from manifold_mpc.export.verification.native import NativeController
from manifold_mpc.export.verification.native_memory import NativeMemory
from manifold_mpc.features.view import View
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.estimation.estimator import Estimator
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.runtime.layers import remembered_heads
from manifold_mpc.runtime.memory import Memory
from manifold_mpc.simulation.laws import Implicit
from manifold_mpc.simulation.runs import Law, rounded_to_float32
from manifold_mpc.simulation.tuning import DIVERGENCE

# It maps x* of some runs, and the indices of those runs, to their control inputs.
BatchLaw = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class FeedbackLaw:
    """All that an output-feedback simulation needs of a control law."""

    view: View
    interface: Interface
    estimator: Estimator | None
    begin: Callable[[int], BatchLaw]
    """Returns the law, with a fresh internal state, for a batch of so many runs."""
    estimator_in_c: NativeController | None = None
    """A controller with the same estimator, whose C is then simulated in its place."""
    estimator_ranges: Mapping[str, Sequence[float]] | None = None
    """The states of an estimator that was built for another model, with their `sample` ranges."""

    def memory(self, count: int) -> Memory | NativeMemory:
        """Returns the estimator and the other memory of the loop, for a batch of so many runs."""
        if self.estimator and self.estimator_in_c:
            return NativeMemory(self.estimator_in_c, count)
        return Memory(self.interface, self.estimator, count)


def explicit(
    law: Law,
    view: View,
    interface: Interface,
    estimator: Estimator | None,
    estimator_in_c: NativeController | None = None,
) -> FeedbackLaw:
    """Wraps an explicit controller, which gets x* rounded as its C code does."""

    def control(x: np.ndarray, runs: np.ndarray) -> np.ndarray:
        return law(rounded_to_float32(x))

    def begin(count: int) -> BatchLaw:
        controller = law.controller if isinstance(law, NativeController) else law
        if isinstance(controller, Controller) and remembered_heads(controller.parts.layers):
            in_loop = law if isinstance(law, NativeController) else controller.parts.control_in_loop
            return _remembering(in_loop, count, heads=remembered_heads(controller.parts.layers))
        return control

    return FeedbackLaw(view, interface, estimator, begin, estimator_in_c)


def _remembering(
    law: Callable[[np.ndarray, np.ndarray], np.ndarray], count: int, heads: int
) -> BatchLaw:
    """Keeps the gate's memory of each run, for a law that takes x* and that memory."""
    memories = np.zeros((count, heads), np.int8)

    def control(x: np.ndarray, runs: np.ndarray) -> np.ndarray:
        own = memories[runs]
        u = law(rounded_to_float32(x), own)
        memories[runs] = own
        return u

    return control


def stopping(feedback: FeedbackLaw, steps: np.ndarray) -> FeedbackLaw:
    """Returns a law that gives each run of a batch up after its own number of steps."""

    def begin(count: int) -> BatchLaw:
        law, left = feedback.begin(count), np.array(steps)

        def control(x: np.ndarray, runs: np.ndarray) -> np.ndarray:
            u, going = np.full((len(x), len(feedback.interface.inputs)), np.nan), left[runs] > 0
            left[runs] -= 1
            if going.any():
                u[going] = law(x[going], runs[going])
            return u

        return control

    return replace(feedback, begin=begin)


def implicit(mpc: MPC, view: View, estimator: Estimator | None) -> FeedbackLaw:
    """Wraps the MPC, whose `view` is of the states. It gives NaN once its solves keep failing."""
    order = [view.variables.index(name) for name in mpc.model.problem.point]

    def control(law: Implicit, point: np.ndarray) -> np.ndarray:
        u = law(point)
        del law.solves[: -DIVERGENCE.failed_solves]
        return u if any(each.solved for each in law.solves) else u * np.nan

    def begin(count: int) -> BatchLaw:
        laws = [Implicit(mpc) for _ in range(count)]
        return lambda x, runs: np.array([control(laws[k], x[i, order]) for i, k in enumerate(runs)])

    region = mpc.model.box[:, np.argsort(order)]
    return FeedbackLaw(view, view.interface(mpc.model.horizon, region), estimator, begin)
