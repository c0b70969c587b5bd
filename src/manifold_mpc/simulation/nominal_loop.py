"""The nominal closed loop of a controller and the model, for thousands of runs at once."""

import numpy as np

from manifold_mpc.export.verification.native import NativeController
from manifold_mpc.features.view import View
from manifold_mpc.model.plant import Plant
from manifold_mpc.nn.heads import control_with_heads_at
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.runtime.history import Window, advance
from manifold_mpc.runtime.layers import gate_of
from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.compiled_loop import compiled_loop
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.long_runs import orbits
from manifold_mpc.simulation.runs import Law, RunStatistics, Trajectory, rounded_to_float32
from manifold_mpc.simulation.tuning import CONVERGENCE, DIVERGENCE
from manifold_mpc.simulation.work import WORK

_BATCH_CELLS = 4_000_000  # the numbers that one batch of trajectories may hold


class NominalLoop:
    """The closed loop without noise, as a map from one loop state to the next.

    A loop state is the MPC's point, followed by the controller's history if it has one.
    """

    def __init__(
        self,
        evaluator: CostEvaluator,
        controller: Law,
        view: View,
        region: np.ndarray,
        in_c: NativeController | None = None,
    ) -> None:
        """`region` is the sampled box of x*. `in_c` is the controller's C, which is simulated."""
        self.evaluator, self.model = evaluator, evaluator.model
        self._controller, self._in_c = controller, in_c or controller
        self._native = in_c
        self._view, self._region = view, region
        self._plant = Plant(self.model)
        self._width = self.model.box.shape[1]
        self._state_ranges = evaluator.point_ranges()
        self._relevant_ranges = evaluator.point_ranges(relevant=True)
        self.work = 0.0
        """The operations that `statistics` has taken so far, by `WorkEstimates`."""

    @property
    def is_compiled(self) -> bool:
        """Whether `statistics` runs in compiled code."""
        return bool(self._native and compiled_loop(self.evaluator, self._view))

    def initialize(self, points: np.ndarray) -> np.ndarray:
        """Returns the loop states of runs that begin at these points."""
        if (history := self._view.history) is None:
            return points.copy()
        return np.hstack([points, Window(history).features(self._view.measure(points))])

    def x_star(self, states: np.ndarray) -> np.ndarray:
        """Returns what the controller is given in these loop states."""
        points, memory = np.split(states, [self._width], axis=1)
        return self._view.complete(
            memory if self._view.history else self._view.measure(points), points
        )

    def step(
        self, states: np.ndarray, exact: bool = False, heads_at: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the next loop states and the control inputs.

        Unless `exact`, x* is rounded to float, as the C code gets it. A controller with a gate uses
        the heads that it would choose at the loop states `heads_at`, if they are given.
        """
        model, x_star = self.model, self.x_star(states)
        x, p, _ = model.split(states[:, : self._width])
        x_star = x_star if exact else rounded_to_float32(x_star)
        u, x_next = np.full((len(x), model.n_u), np.nan), np.full(x.shape, np.nan)
        finite = np.isfinite(x_star).all(axis=1)
        law = self._controller if exact else self._in_c
        if heads_at is not None and isinstance(law, Controller) and gate_of(law.parts.layers):
            u[finite] = control_with_heads_at(law, x_star[finite], self.x_star(heads_at[finite]))
        else:
            u[finite] = law(x_star[finite])
        finite &= np.isfinite(u).all(axis=1)
        x_next[finite] = self._plant(x[finite], u[finite], p[finite])
        points = model.join(x_next, p, u)
        if (history := self._view.history) is None:
            return points, u
        memory = advance(states[:, self._width :], self._view.measure(points), u, history)
        return np.hstack([points, memory]), u

    def run(self, states: np.ndarray, steps: int) -> tuple[Trajectory, np.ndarray]:
        """Returns the trajectories and the last loop states. Settled runs are not stepped."""
        model, states, count = self.model, states.copy(), len(states)
        points, u = np.empty((steps + 1, count, self._width)), np.empty((steps, count, model.n_u))
        points[0], active = states[:, : self._width], np.arange(count)
        for step in range(steps):
            points[step + 1] = points[step]
            u[step] = u[step - 1] if step else np.nan
            if not active.size:
                continue
            states[active], u[step, active] = self.step(states[active])
            now = states[active, : self._width]
            distance = np.abs(now - model.box[0])
            ended = ~(distance < DIVERGENCE.distance * self._relevant_ranges).all(axis=1)
            now[ended] = states[active[ended]] = np.nan
            points[step + 1, active] = now
            if step + 1 >= CONVERGENCE.window and step % 2:
                recent = (
                    points[step + 1 - CONVERGENCE.window : step + 2, active] / self._state_ranges
                )
                ended |= steady_state.at_steady_state(recent.swapaxes(0, 1))
            active = active[~ended]
        return Trajectory(points.swapaxes(0, 1)[:, :, : model.n_x], u.swapaxes(0, 1)), states

    def statistics(self, states: np.ndarray, steps: int) -> RunStatistics:
        """Simulates and summarizes runs from these loop states, in compiled code if it can."""
        if self._native and (compiled := compiled_loop(self.evaluator, self._view)):
            found = compiled(self._native, states, steps)
        else:
            cells = len(states) * steps * (2 * self._width + len(self.model.rows))
            batches = np.array_split(states, max(1, min(len(states), cells // _BATCH_CELLS)))
            parts = zip(*[self._statistics_in_numpy(each, steps) for each in batches], strict=True)
            columns: list = [np.concatenate(each) for each in parts]
            operations = self._plant.explicit_step.function.n_instructions()
            work = (WORK.numpy_step + WORK.numpy_factor * operations) * len(states) * steps
            found = RunStatistics(*[*columns, work])
        self.work += found.work
        return found

    def _statistics_in_numpy(self, states: np.ndarray, steps: int) -> list[np.ndarray]:
        """Returns the arrays of `RunStatistics`, in their order."""
        points = states[:, : self._width]
        p = self.model.split(points)[1][:, None]
        trajectory, final_state = self.run(states, steps)
        whole = self.evaluator(points, p, trajectory)
        horizon = self.evaluator(points, p, trajectory.with_length(self.model.horizon))
        tail = trajectory.x[:, steady_state.tail_start(steps + 1) :]
        motions = np.ptp(tail, axis=1), np.ptp(trajectory.x, axis=1)
        cost, average = self.evaluator.total(whole, p[:, 0], trajectory), np.zeros(len(states))
        if self.evaluator.averages:
            average = orbits.average_cost(whole.stages)[0]
        return [cost, horizon.cost, average, whole.peak_excess, *motions, final_state]

    def scales(self, states: np.ndarray) -> np.ndarray:
        """Returns a range for each entry of a loop state, or zero if equilibria ignore it."""
        model, scales = self.model, np.zeros(states.shape[1])
        scales[: self._width] = np.nan_to_num(self._relevant_ranges, posinf=0)
        scales[model.n_x : model.n_x + model.n_p] = 0
        if self._view.history:
            low, high = self._region
            scales[self._width : -1] = (high - low)[: len(scales) - self._width - 1]
        return scales
