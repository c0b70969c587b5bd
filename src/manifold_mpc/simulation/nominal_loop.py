"""A controller and the plant as one noise-free map, for thousands of runs at once."""

import numpy as np

from manifold_mpc.features.view import View
from manifold_mpc.model.plant import Plant
from manifold_mpc.runtime.history import Window, advance
from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.simulation.runs import GONE, Law, Trajectory, rounded_to_float32
from manifold_mpc.simulation.tuning import CONVERGENCE


class NominalLoop:
    """The loop's state is a row of the MPC's point, followed by the controller's history if any."""

    def __init__(
        self,
        evaluator: CostEvaluator,
        controller: Law,
        view: View,
        region: np.ndarray,
        in_c: Law | None = None,
    ) -> None:
        """`region` is the sampled box of x*. `in_c` is the controller again, for float x*."""
        self._in_c = in_c or controller
        self._region, self.evaluator, model = region, evaluator, evaluator.model
        self.model, self._controller, self._view = model, controller, view
        self._plant, self._width = Plant(model), model.box.shape[1]
        others = np.ptp(model.box, axis=0)[model.n_x :]
        self._state_ranges, self._relevant_ranges = (
            np.append(e, others) for e in (evaluator.state_ranges, evaluator.relevant_ranges)
        )

    def initialize(self, points: np.ndarray) -> np.ndarray:
        if (history := self._view.history) is None:
            return points.copy()
        return np.hstack([points, Window(history).features(self._view.measure(points))])

    def x_star(self, states: np.ndarray) -> np.ndarray:
        """x*."""
        points, memory = np.split(states, [self._width], axis=1)
        return self._view.complete(
            memory if self._view.history else self._view.measure(points), points
        )

    def step(self, states: np.ndarray, exact: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The next states and the moves. Unless `exact`, x* is rounded to float, as C gets it."""
        model, seen = self.model, self.x_star(states)
        x, p, _ = model.split(states[:, : self._width])
        seen = seen if exact else rounded_to_float32(seen)
        u, after = np.full((len(x), model.n_u), np.nan), np.full(x.shape, np.nan)
        known = np.isfinite(seen).all(axis=1)
        u[known] = (self._controller if exact else self._in_c)(seen[known])
        known &= np.isfinite(u).all(axis=1)
        after[known] = self._plant(x[known], u[known], p[known])
        points = model.join(after, p, u)
        if (history := self._view.history) is None:
            return points, u
        memory = advance(states[:, self._width :], self._view.measure(points), u, history)
        return np.hstack([points, memory]), u

    def run(self, states: np.ndarray, steps: int) -> tuple[Trajectory, np.ndarray]:
        """The trajectory and the last states. A run that is at rest costs no further work."""
        model, states, count = self.model, states.copy(), len(states)
        points, u = np.empty((steps + 1, count, self._width)), np.empty((steps, count, model.n_u))
        points[0], going = states[:, : self._width], np.arange(count)
        for step in range(steps):
            points[step + 1], u[step] = points[step], u[step - 1] if step else np.nan
            if not going.size:
                continue
            states[going], u[step, going] = self.step(states[going])
            now = states[going, : self._width]
            gone = ~(np.abs(now - model.box[0]) < GONE * self._relevant_ranges).all(axis=1)
            now[gone] = states[going[gone]] = np.nan
            points[step + 1, going] = now
            if step + 1 >= CONVERGENCE.window and step % 2:
                recent = (
                    points[step + 1 - CONVERGENCE.window : step + 2, going] / self._state_ranges
                )
                gone |= steady_state.at_steady_state(recent.swapaxes(0, 1))
            going = going[~gone]
        return Trajectory(points.swapaxes(0, 1)[:, :, : model.n_x], u.swapaxes(0, 1)), states

    def scales(self, states: np.ndarray) -> np.ndarray:
        """A size for each entry of the state; zero for those that are no part of an equilibrium."""
        model, scales = self.model, np.zeros(states.shape[1])
        scales[: self._width] = np.nan_to_num(self._relevant_ranges, posinf=0)
        scales[model.n_x : model.n_x + model.n_p] = 0
        if self._view.history:
            low, high = self._region
            scales[self._width : -1] = (high - low)[: len(scales) - self._width - 1]
        return scales
