"""The MPC problem as a scaled nonlinear program, by multiple shooting.

The unknowns run z_0, v_0, z_1, ..., z_N, the order that Fatrop needs. z is the state, followed by
the last input if steps are limited or weighted. v is the input, then any collocation points, then
one slack for each soft constraint. The program's parameter is z_0, the references, and the initial
values of the state constraints that apply between samples.

A hard constraint with a back-off appears twice: as it was written, and tightened with an exact
penalty. So the back-off is kept wherever it can be, and never makes the problem infeasible.
"""

from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from manifold_mpc.config.language.tunable import Tuned
from manifold_mpc.model.integrators.schemes import Scheme, collocation_path, transition
from manifold_mpc.model.model import Bound, Model, Row
from manifold_mpc.model.scaling import Scaling
from manifold_mpc.model.symbols import INDEX, sides
from manifold_mpc.runtime.discrete import nearest_allowed
from manifold_mpc.symbolic.batch import Batch, batch

_MAX_SLACK_PENALTY = 100.0  # of a scaled slack; a higher one loosens the solvers' tolerance
_FARTHEST = 1e3  # a row further than this from its bound is scaled down, against rounding
BACK_OFF_PENALTY = 1e4  # in typical stage costs, for a violation of the row's own size


def _imposed_rows(model: Model, scaling: Scaling) -> list[tuple[int, Row]]:
    """Returns the program's constraints, each with the index of its row in the model."""
    soft = [row.soft * size for row, size in zip(model.rows, scaling.rows, strict=True) if row.soft]
    penalty = max(BACK_OFF_PENALTY * scaling.cost, 10 * max(soft, default=0.0))
    imposed = []
    for i, row in enumerate(model.rows):
        if row.back_off and not row.soft:
            imposed.append((i, replace(row, back_off=0.0)))
            imposed.append((i, replace(row, soft=penalty / scaling.rows[i])))
        else:
            imposed.append((i, row))
    return imposed


def _is_simple_bound(row: Row) -> bool:
    """Whether a row is a hard bound on a state that no tunable constant moves."""
    return row.key[0] == "states" and row.soft is None and len(ca.symvar(row.excess)) == 1


def _if_fixed(bound: float | None) -> float | None:
    return None if isinstance(bound, Tuned) else bound


def _free_stages(model: Model) -> list[bool]:
    """Tells for each stage whether the control input may change there (move blocking)."""
    blocks = model.problem.blocks or [1] * (model.problem.control_horizon or model.horizon)
    starts = set(np.cumsum([0, *blocks[:-1]]).tolist())
    return [k in starts for k in range(model.horizon)]


class Transcription:
    """Holds one stage's cost and constraints, all bounds, and the layout of the unknowns."""

    def __init__(self, model: Model, scaling: Scaling, scheme: Scheme) -> None:
        self.model = model
        self.scaling = scaling
        self.scheme = scheme
        self.free_stages = _free_stages(model)
        self._has_input_changes = bool(
            np.isfinite(model.max_step).any()
            or model.step_weight.any()
            or not all(self.free_stages)
        )
        model_has_last_input = model.problem.previous_input and not model.appends_previous
        self._appends_last_input = self._has_input_changes and not model_has_last_input
        self.n_z = model.n_x + (model.n_u if self._appends_last_input else 0)
        self.n_inner = model.n_x * scheme.inner_points
        self._imposed = _imposed_rows(model, scaling)
        self.n_slack = sum(row.soft is not None for _, row in self._imposed)
        self.n_v = model.n_u + self.n_inner + self.n_slack
        self.width = self.n_z + self.n_v
        self._row_sizes = np.maximum(scaling.rows, scaling.margins / _FARTHEST)
        penalties = np.array([r.soft * self._row_sizes[i] for i, r in self._imposed if r.soft])
        self.slack_unit = np.minimum(1.0, _MAX_SLACK_PENALTY * scaling.cost / penalties)
        """The violation of its scaled row that a slack of one stands for."""
        unknowns = np.arange(self.width * model.horizon).reshape(-1, self.width)
        self.inputs = unknowns[:, self.n_z : self.n_z + model.n_u].ravel()
        """Where the control inputs are among the unknowns."""
        self.slacks = unknowns[:, self.width - self.n_slack :].ravel()
        self.may_be_infeasible = self.n_slack < len(self._imposed) or model.problem.previous_input
        self.allowed_violation = max(1e-6, 100 * model.problem.solver.tolerance)
        between = [i for i, row in enumerate(model.rows) if row.between_samples]
        self._initial = {i: ca.SX.sym("initial") for i in between if not model.rows[i].on_input}
        self.p = ca.vertcat(model.p, *self._initial.values())
        """The program's parameter after z_0."""
        self.stage, bounds, active = self._stage()
        self.terminal = self._terminal()
        self._lay_out_rows(bounds, active)
        self._bound_unknowns()

    def _terminal(self) -> ca.Function:
        """(z_N, p) -> the scaled terminal cost."""
        model, scaling = self.model, self.scaling
        z = ca.SX.sym("z", self.n_z)
        x = scaling.x_centre + scaling.x_scale * z[: model.n_x]
        last_input = scaling.u_centre + scaling.u_scale * (
            z[model.n_x :] if self._appends_last_input else 0
        )
        cost = model.function("terminal", model.plan_terminal_cost)(x, last_input, model.p)
        return ca.Function("terminal", [z, self.p], [cost / scaling.cost])

    def _stage(self) -> tuple[ca.Function, np.ndarray, np.ndarray]:
        """One stage's cost and rows, the path constraints' bounds, and where each holds."""
        model, scaling, horizon = self.model, self.scaling, self.model.horizon
        z, v = ca.SX.sym("z", self.n_z), ca.SX.sym("v", self.n_v)
        has_last = 1 if model.problem.previous_input else ca.fmin(INDEX, 1)
        scaled_u = v[: model.n_u]
        x = scaling.x_centre + scaling.x_scale * z[: model.n_x]
        u = scaling.u_centre + scaling.u_scale * scaled_u
        inner = ca.vertcat(ca.SX(0, 1), *[v[model.n_u + i] for i in range(self.n_inner)])
        x_next, residuals = transition(model, scaling, self.scheme)(x, u, model.p, inner)
        z_next = (x_next - scaling.x_centre) / scaling.x_scale
        cost = ca.substitute(model.timed_cost, ca.vertcat(model.x, model.u), ca.vertcat(x, u))
        always = [True] * horizon
        path = [(residuals[i], 0.0, 0.0, always) for i in range(self.n_inner)]
        for (side, i), bound in model.tuned_bounds.items():
            beyond = (u[i] - bound if side else bound - u[i]) / scaling.u_scale[i]
            path.append((beyond, -np.inf, 0.0, always))
        if self._has_input_changes:
            if self._appends_last_input:
                z_next = ca.vertcat(z_next, scaled_u)
                change = scaled_u - z[model.n_x :]
            else:
                change = (u - x[model.last]) / scaling.u_scale
            cost += has_last * model.step_cost(scaling.u_scale * change, model.p)
            later = [model.problem.previous_input, *self.free_stages[1:]]
            held = [not free for free in self.free_stages]
            for i, limit in enumerate(model.max_step / scaling.u_scale):
                path += [(change[i], -limit, limit, later)] if np.isfinite(limit) else []
                path += [(change[i], 0.0, 0.0, held)] if any(held) else []
        excess = model.excess_at_samples(x, u, model.p, x_next, INDEX)
        collocated = self.n_inner and model.has_costly_path
        own = collocation_path(model, scaling, x, inner) if collocated else None
        between = model.bounds_between_samples(x, u, model.p, INDEX, own)
        slack = model.n_u + self.n_inner
        for i, row in self._imposed:
            when = [row.holds_at(k, horizon) for k in range(horizon)]
            parts = [] if _is_simple_bound(row) else [(excess[i] + row.back_off, when)]
            parts += self._between_samples(i, row, between.get(i, []), when)
            parts = [(value / self._row_sizes[i], stages) for value, stages in parts]
            if row.soft:
                violation = self.slack_unit[slack - model.n_u - self.n_inner] * v[slack]
                cost += row.soft * self._row_sizes[i] * violation
                for sign in (1, -1) if row.equality else (1,):
                    path += [(sign * g - violation, -np.inf, 0.0, stages) for g, stages in parts]
                slack += 1
            else:
                path += [(g, 0.0 if row.equality else -np.inf, 0.0, stages) for g, stages in parts]
        rows = ca.vertcat(-z_next, *[row[0] for row in path], z)
        stage = ca.Function("stage", [ca.vertcat(z, v), self.p, INDEX], [cost / scaling.cost, rows])
        bounds = np.array([row[1:3] for row in path]).reshape(-1, 2)
        return stage, bounds, np.array([row[3] for row in path], bool).reshape(-1, horizon)

    def _between_samples(
        self, index: int, row: Row, bounds: list[Bound], when: list[bool]
    ) -> list[tuple[ca.SX, list[bool]]]:
        """Returns the values that keep a row between samples, and the stages at which each holds.

        No input can mend a state at once. So a state constraint that is violated when the first
        input begins to act must only get no worse, and hold at the next sample.
        """
        tightened = [bound.value + row.back_off for bound in bounds]
        if index not in self._initial:
            return [(value, when) for value in tightened]
        first = [holds and k == row.after for k, holds in enumerate(when)]
        later = [holds and k > row.after for k, holds in enumerate(when)]
        allowed = ca.fmax(self._initial[index] + row.back_off, 0)
        share, sets_slope = self.model.first_effect(row)
        # The earliest bound after that stands for the slope, which may be beyond the input's reach.
        skipped = sum(bound.share <= share + 1e-12 for bound in bounds) + (0 if sets_slope else 1)
        controllable = tightened[skipped:]
        return [(g - allowed, first) for g in controllable] + [(g, later) for g in tightened]

    @cached_property
    def _initial_values(self) -> Batch:
        """(x, p) -> each constraint of `_initial` when the first input begins to act on it."""
        model, values = self.model, []
        for i in self._initial:
            after, (share, _) = model.rows[i].after, model.first_effect(model.rows[i])
            x = model.state_with_past_inputs(after, share)
            values.append(model.excess_at_samples(x, ca.SX.zeros(model.n_u), model.p, x, after)[i])
        return batch([model.x, model.p], *values)

    def _lay_out_rows(self, bounds: np.ndarray, active: np.ndarray) -> None:
        """A stage's rows are the gap to the next stage, the path constraints, and z_k = z_0."""
        n_z, horizon = self.n_z, self.model.horizon
        initial = np.tile(np.arange(horizon) == 0, (n_z, 1))
        self.used = used = np.vstack([np.ones((n_z, horizon), bool), active, initial]).T
        limits = np.vstack([np.zeros((n_z, 2)), bounds, np.zeros((n_z, 2))])
        stage_of, row_of = np.nonzero(used)
        self.lbg, self.ubg = limits[row_of, 0], limits[row_of, 1]
        self.structure = {
            "N": horizon,
            "nx": [n_z] * (horizon + 1),
            "nu": [self.n_v] * horizon + [0],
            "ng": [*(used.sum(axis=1) - n_z).tolist(), 0],
        }

        # Where each unknown and multiplier is found one step later, for warm starts.
        position = np.cumsum(used).reshape(used.shape) - 1
        following = np.minimum(stage_of + 1, horizon - 1)
        self.shift_g = position[np.where(used[following, row_of], following, stage_of), row_of]
        self.shift_g[(stage_of == 0) & (row_of >= len(limits) - n_z)] = np.arange(n_z)
        index = np.arange(self.width * horizon + n_z)
        self.shift_w = np.where(index + self.width < len(index), index + self.width, index)

    def _bound_unknowns(self) -> None:
        model, scaling = self.model, self.scaling
        hard = [(None, None) if s.soft else s.bounds for s in model.problem.all_states.values()]
        hard = [(_if_fixed(low), _if_fixed(high)) for low, high in hard]
        limits = []
        for free, x, u in zip((-np.inf, np.inf), sides(hard), (model.low, model.high), strict=True):
            table = np.full((model.horizon + 1, self.width), free)
            table[1:, : model.n_x] = (x - scaling.x_centre) / scaling.x_scale
            for row in filter(_is_simple_bound, model.rows):
                table[: 1 + row.after, list(model.problem.states).index(str(row.key[1]))] = free
            table[:, self.n_z : self.n_z + model.n_u] = (u - scaling.u_centre) / scaling.u_scale
            table[:, self.width - self.n_slack :] = max(free, 0.0)
            limits.append(table.ravel()[: -self.n_v])
        self.lbw, self.ubw = limits

    def parameter(self, point: np.ndarray) -> np.ndarray:
        """Returns the program's parameter for a point, or for each row of points."""
        x, p, last = self.model.split(point)
        parts = [(x - self.scaling.x_centre) / self.scaling.x_scale]
        if self._appends_last_input:
            last = last if last.size else self.scaling.u_centre + 0 * x[..., :1]
            parts.append((last - self.scaling.u_centre) / self.scaling.u_scale)
        parts.append(p)
        if self._initial:
            values = self._initial_values(np.atleast_2d(x), np.atleast_2d(p))
            parts.append(values if x.ndim == 2 else values[0])
        return np.concatenate(parts, axis=-1)

    def pack(self, states: np.ndarray, policy: np.ndarray) -> np.ndarray:
        """Returns the scaled unknowns for N + 1 states and N control inputs."""
        model, scaling = self.model, self.scaling
        x = (states - scaling.x_centre) / scaling.x_scale
        u = (policy - scaling.u_centre) / scaling.u_scale
        table = np.zeros((model.horizon + 1, self.width))
        table[:, : model.n_x] = x
        if self._appends_last_input:
            table[1:, model.n_x : self.n_z] = u
        v = np.hstack([u, np.tile(x[1:], self.scheme.inner_points)])
        table[:-1, self.n_z : self.n_z + v.shape[1]] = v
        return table.ravel()[: -self.n_v]

    def unpack(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the states and the control inputs in scaled unknowns, in the plant's units."""
        model, scaling = self.model, self.scaling
        table = np.concatenate([w, np.zeros((*w.shape[:-1], self.n_v))], axis=-1)
        table = table.reshape(*w.shape[:-1], -1, self.width)
        policy = (
            scaling.u_centre + scaling.u_scale * table[..., :-1, self.n_z : self.n_z + model.n_u]
        )
        states = scaling.x_centre + scaling.x_scale * table[..., : model.n_x]
        policy = np.minimum(np.maximum(policy, model.low), model.high)
        return states, nearest_allowed(policy, model.values)
