"""An MPC problem with the functions that evaluate its constraints over one step."""

import math
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from manifold_mpc.model.between_samples import IntervalPath, accurate_path, rate_of
from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.formulation import LARGE, Formulation, Row
from manifold_mpc.model.symbols import INDEX
from manifold_mpc.symbolic import cubics

__all__ = ["LARGE", "Model", "Row"]

_LEAST_PIECES = 4  # of a bound between samples, whose caution falls with the square of this number


class Model(Formulation):
    """An MPC problem in symbols, with its constraints at the samples and between them."""

    def excess(self, x: Any, u: Any, p: Any, x_next: Any, stage: Any = None) -> ca.SX:
        """Returns the constraint functions at a stage of the horizon, or at a closed-loop step.

        For a constraint that applies between samples, this is its peak over the interval.
        """
        excess = self.excess_at_samples(x, u, p, x_next, stage)
        for i, values in self._along_interval(x, u, p, stage).items():
            peak = cubics.maximum(values)
            if not self.rows[i].on_input:  # its value at the start belongs to the step before
                peak = ca.if_else(peak > values[0], peak, values[-1])
            total = excess[i] + ca.sum(values)  # fmax would hide a NaN
            excess[i] = ca.if_else(ca.fabs(total) < 1e300, ca.fmax(excess[i], peak), total)
        return excess

    def excess_at_samples(self, x: Any, u: Any, p: Any, x_next: Any, stage: Any = None) -> ca.SX:
        """Returns the constraint functions without regard to the time between samples."""
        now = self._excess_at(x, u, p, stage)
        then = self._excess_at(x_next, u, p, None if stage is None else stage + 1)
        return ca.vertcat(
            ca.SX(0, 1), *[(now if row.on_input else then)[i] for i, row in enumerate(self.rows)]
        )

    def bounds_between_samples(self, x: Any, u: Any, p: Any, stage: Any) -> dict[int, list[ca.SX]]:
        """Returns smooth functions for each row that applies between samples, in order of time.

        The row holds throughout the interval if they are at most zero and it holds at the samples.
        They are linear if the plant and the constraint are.
        """
        bounds = {}
        for i, values in self._along_interval(x, u, p, stage).items():
            parts = math.ceil(_LEAST_PIECES / (len(self._path.edges) - 1))
            _, *points = ca.vertsplit(cubics.control_points(values, parts))
            row = self.rows[i]
            jumps = row.on_input or ca.depends_on(row.excess, self.x[self.n_own :, :])
            bounds[i] = points if jumps else points[:-1]
        return bounds

    def input_sets_slope(self, row: Row) -> bool:
        """Whether an input acts at once on the rate of change of a constraint function."""
        slope = ca.jtimes(row.excess, self.x, rate_of(self))
        return bool(ca.depends_on(slope, ca.vertcat(self.u, self.x[self.n_own :, :])))

    def violations(self, x: np.ndarray, u: np.ndarray, p: np.ndarray, x_next: np.ndarray) -> Any:
        """Returns the violation of each constraint at each stage of a predicted trajectory."""
        excess = rowwise(self._stage_excess, x, u, p, x_next, np.arange(len(x))[:, None])
        return np.where([row.equality for row in self.rows], abs(excess), np.maximum(excess, 0))

    def state_with_past_inputs(self, steps: int) -> ca.SX:
        """Returns the state so many samples after `x`, as far as no new input has acted on it."""
        x, u = self.x, ca.SX.zeros(self.n_u)
        for _ in range(steps):
            if self.problem.ode:
                x = self.hand_over(self._path.states(x, u, self.p)[:, -1], u, self.p)
            else:
                x = self.dynamics(x, u, self.p)
        return x

    def _along_interval(self, x: Any, u: Any, p: Any, stage: Any) -> dict[int, ca.SX]:
        """Returns each row that applies between samples, as the values of a piecewise cubic."""
        values = {}
        rows = {i: row for i, row in enumerate(self.rows) if row.between_samples}
        states = self._path.states(x, u, p) if rows else None
        for on_input in {row.on_input for row in rows.values()}:
            step = stage if stage is None or on_input else stage + 1
            table = ca.horzcat(*[self._excess_at(z, u, p, step) for z in ca.horzsplit(states)])
            values |= {i: table[i, :].T for i, row in rows.items() if row.on_input == on_input}
        return values

    def _excess_at(self, x: Any, u: Any, p: Any, step: Any) -> ca.SX:
        return self._excess(x, u, p) if step is None else self._timed_excess(x, u, p, step)

    @cached_property
    def _path(self) -> IntervalPath:
        return accurate_path(self)

    @cached_property
    def _excess(self) -> ca.Function:
        return self.function("excess", *[row.excess for row in self.rows])

    @cached_property
    def _timed_excess(self) -> ca.Function:
        values = [row.excess if row.timed is None else row.timed for row in self.rows]
        column = ca.densify(ca.vertcat(ca.SX(0, 1), *values))
        return ca.Function("timed_excess", [self.x, self.u, self.p, INDEX], [column])

    @cached_property
    def _stage_excess(self) -> ca.Function:
        arguments = [self.x, self.u, self.p, ca.SX.sym("next", self.n_x), ca.SX.sym("k")]
        return ca.Function("stage_excess", arguments, [self.excess(*arguments)])
