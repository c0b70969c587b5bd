"""An MPC problem with the functions that evaluate its constraints over one step."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from manifold_mpc.config.variables import earlier
from manifold_mpc.model.between_samples import IntervalPath, accurate_path, continuous_parts
from manifold_mpc.model.dynamics import rowwise
from manifold_mpc.model.formulation import LARGE, Formulation, Row
from manifold_mpc.model.symbols import INDEX
from manifold_mpc.symbolic import cubics

__all__ = ["LARGE", "Bound", "Model", "Row"]

_LEAST_PIECES = 4  # of a bound between samples, whose caution falls with the square of this number
_MAX_PATH_WORK = 200_000  # operations of an `IntervalPath`, times the variables that it depends on


class Bound(NamedTuple):
    """A value that bounds a constraint function around one time within a sampling interval."""

    share: float
    value: ca.SX


class Model(Formulation):
    """An MPC problem in symbols, with its constraints at the samples and between them."""

    def excess(self, x: Any, u: Any, p: Any, x_next: Any, stage: Any = None) -> ca.SX:
        """Returns the constraint functions at a stage of the horizon, or at a closed-loop step.

        For a constraint that applies between samples, this is its peak over the interval.
        """
        excess = self.excess_at_samples(x, u, p, x_next, stage)
        if not self._between:
            return excess
        for i, values in self._along_interval(self._path.states(x, u, p), u, p, stage).items():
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

    def bounds_between_samples(
        self, x: Any, u: Any, p: Any, stage: Any, own: tuple[np.ndarray, ca.SX] | None = None
    ) -> dict[int, list[Bound]]:
        """Returns smooth functions for each row that applies between samples, in order of time.

        The row holds throughout the interval if they are at most zero and it holds at the samples.
        They are linear if the plant and the constraint are. `own` replaces the edges and the states
        of the model's `IntervalPath`.
        """
        if not self._between:
            return {}
        edges, states = own or (self._path.edges, self._path.states(x, u, p))
        parts = math.ceil(_LEAST_PIECES / (len(edges) - 1))
        shares = cubics.subdivided(edges, 3 * parts).tolist()
        bounds = {}
        for i, values in self._along_interval(states, u, p, stage).items():
            _, *points = map(Bound, shares, ca.vertsplit(cubics.control_points(values, parts)))
            row = self.rows[i]
            jumps = row.on_input or ca.depends_on(row.excess, self.x[self.n_own :, :])
            bounds[i] = points if jumps else points[:-1]
        return bounds

    @property
    def has_costly_path(self) -> bool:
        """Whether second derivatives of the states between samples would take too long."""
        if not self._between:
            return False
        return self._path.states.n_instructions() * (self.n_own + self.n_u) > _MAX_PATH_WORK

    def first_effect(self, row: Row) -> tuple[float, bool]:
        """Tells when the MPC's first input begins to act on a state constraint, and how.

        The result is a share of the interval of stage `row.after`, and whether the input then
        changes the constraint's slope at once.
        """
        depths = self.problem.depths.items()
        lags = [
            earlier(name, k) for name, depth in depths for k in range(min(depth, row.after) + 1)
        ]
        new = ca.vertcat(*[self.scope[name] for name in lags])
        feeding = np.flatnonzero(self.feeding(row.excess)).tolist()
        for part in continuous_parts(self):
            rate = part.dynamics(self.x, self.u, self.p)
            if ca.depends_on(rate[feeding], new):
                return part.start, bool(ca.depends_on(ca.jtimes(row.excess, self.x, rate), new))
        return 0.0, False

    def state_with_past_inputs(self, steps: int, share: float) -> ca.SX:
        """Returns the state `steps + share` samples after `x`, if no new input acts until then."""
        x, u = self.x, ca.SX.zeros(self.n_u)
        for _ in range(steps):
            if self.problem.ode:
                x = self.hand_over(self._path.states(x, u, self.p)[:, -1], u, self.p)
            else:
                x = self.dynamics(x, u, self.p)
        edge = int(np.abs(self._path.edges - share).argmin())
        return self._path.states(x, u, self.p)[:, 3 * edge]

    def violations(self, x: np.ndarray, u: np.ndarray, p: np.ndarray, x_next: np.ndarray) -> Any:
        """Returns the violation of each constraint at each stage of a predicted trajectory."""
        excess = rowwise(self._stage_excess, x, u, p, x_next, np.arange(len(x))[:, None])
        return np.where([row.equality for row in self.rows], abs(excess), np.maximum(excess, 0))

    def _along_interval(self, states: ca.SX, u: Any, p: Any, stage: Any) -> dict[int, ca.SX]:
        """Returns each row that applies between samples, at each column of `states`."""
        values: dict[int, ca.SX] = {}
        rows = self._between
        for on_input in {row.on_input for row in rows.values()}:
            step = stage if stage is None or on_input else stage + 1
            table = ca.horzcat(*[self._excess_at(z, u, p, step) for z in ca.horzsplit(states)])
            values |= {i: table[i, :].T for i, row in rows.items() if row.on_input == on_input}
        return values

    @property
    def _between(self) -> dict[int, Row]:
        return {i: row for i, row in enumerate(self.rows) if row.between_samples}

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
