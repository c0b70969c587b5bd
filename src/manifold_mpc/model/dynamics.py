"""A problem's state equations as CasADi expressions, in the config's units."""

import math
from functools import cached_property
from itertools import compress, pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np

from manifold_mpc.config.language.expressions import parse
from manifold_mpc.config.language.tunable import at_shares
from manifold_mpc.config.problem import Linear, Problem
from manifold_mpc.config.variables import earlier
from manifold_mpc.errors import ConfigError, Key
from manifold_mpc.model.imported import casadi_function
from manifold_mpc.model.symbols import INDEX, Symbols, evaluate

LONG_DELAY = 4  # samples
_TUNABLE_ENDS = 0.1  # the share of the draws of a tunable constant that is at each end of its range


def rowwise(function: ca.Function, *arguments: np.ndarray) -> np.ndarray:
    """Calls a function with one output on each row of the arguments."""
    count, chunks = len(arguments[0]), [np.empty((0, function.numel_out(0)))]
    if not function.numel_out(0):
        return np.empty((count, 0))
    for start in range(0, count, 20_000):
        parts = [np.asarray(each[start : start + 20_000], float) for each in arguments]
        size = len(parts[0])
        columns = [part.T if part.size else ca.DM(0, size) for part in parts]
        chunks.append(function.map(size)(*columns).full().T)
    return np.vstack(chunks)


class Part(NamedTuple):
    """A part of the sampling interval during which the inputs that act are constant."""

    start: float
    end: float
    """Both are shares of the sampling interval."""
    dynamics: ca.Function
    """From (x, u, p) to dx/dt during this part, for an ODE."""


class Dynamics(Symbols):
    """The state equations of a problem, augmented with its shift-register states.

    `dynamics` maps (x, u, p) to dx/dt or to the next state. `box` holds the lower and the upper end
    of the sampling range of each variable of a point.

    An input with a fractional delay changes within the sampling interval. For an ODE, `dynamics`
    is then only the mean over the `parts`, and an integrator must take them in turn.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        written = self._equations()
        self.equations = dict.fromkeys(written, ca.SX(0))
        self.parts: list[Part] = []
        """The sampling interval, split wherever a delayed input changes."""
        fractions = {round(each.delay % 1, 12) for each in problem.inputs.values()}
        for start, end in pairwise(sorted({0.0, 1.0, *fractions})):
            acting = self._acting((start + end) / 2)
            during = self._with_carried(written, acting)
            self.parts.append(Part(start, end, self.function("dynamics", *during.values())))
            if problem.ode:
                for key in written:
                    self.equations[key] += (end - start) * during[key]
        self.equations = during | self.equations if problem.ode else during
        self.dynamics = self.function("dynamics", *self.equations.values())
        sources = [self.scope[each.source] for each in problem.carried.values()]
        self.updates = [*list(self.equations.values())[: self.n_own], *sources]
        """For each state, the expression on which its next value depends."""
        shifted = self.x if not problem.ode else ca.vertcat(self.x[: self.n_own], *sources)
        self.hand_over = self.function("hand_over", shifted)
        """Advances the shift-register states of an ODE at the end of a sampling interval."""
        self.box = np.array(list(problem.ranges.values())).T

    def function(self, name: str, *values: ca.SX) -> ca.Function:
        """Returns the function from (x, u, p) to the values, as one dense column."""
        column = ca.densify(ca.vertcat(ca.SX(0, 1), *values))
        return ca.Function(name, [self.x, self.u, self.p], [column])

    def duration(self, part: Part) -> float:
        """Returns the length of a part in the model's unit of time."""
        return (part.end - part.start) * (self.problem.dt or 1.0)

    def substeps(self, count: int) -> list[Part]:
        """Divides the sampling interval into `count` steps, or into its `parts` if they are more.

        No step crosses the end of a part, and the longest is as short as it can be.
        """
        lengths = np.array([part.end - part.start for part in self.parts])
        counts = np.ones(len(lengths), int)
        for _ in range(count - len(lengths)):
            counts[np.argmax(lengths / counts)] += 1
        return [
            part._replace(start=start, end=end)
            for part, own in zip(self.parts, counts.tolist(), strict=True)
            for start, end in pairwise(np.linspace(part.start, part.end, own + 1).tolist())
        ]

    def in_box(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draws points uniformly from the box of the `sample` ranges, but for a long dead time.

        Many independent past inputs average out, which a controller's do not. So they are drawn
        partly in common: from an input that was held to one that was white noise.
        """
        points = rng.uniform(self.box[0], self.box[1], size=(count, self.box.shape[1]))
        points = self.with_tunable_scales(points)
        for name, depth in self.problem.depths.items():
            if depth >= LONG_DELAY:
                past = [self.problem.point.index(earlier(name, k + 1)) for k in range(depth)]
                low, high = self.box[:, past[0]]
                level = rng.uniform(low, high, size=(count, 1))
                independence = rng.uniform(-0.25, 1.25, size=(count, 1)).clip(0, 1)
                points[:, past] = level + independence * (points[:, past] - level)
        return self.with_allowed_inputs(points, evenly=True)

    def with_tunable_scales(self, points: np.ndarray, ends: float = _TUNABLE_ENDS) -> np.ndarray:
        """Gives the tunable constants their own distribution, in points that fill the box evenly.

        That is even on each range's own scale, with the share `ends` at either end of the range.
        """
        points = points.copy()
        for column, (low, high) in zip(
            self.tunable_columns, self.problem.tunable.values(), strict=True
        ):
            shares = (points[:, self.n_x + column] - low) / (high - low)
            points[:, self.n_x + column] = at_shares((low, high), (shares - ends) / (1 - 2 * ends))
        return points

    def join(self, x: np.ndarray, p: np.ndarray, last_input: np.ndarray) -> np.ndarray:
        """Assembles points from states, references and previous inputs. It undoes `split`."""
        parts = [x, p, last_input] if self.appends_previous else [x, p]
        return np.concatenate(parts, axis=-1)

    @cached_property
    def discrete_linear(self) -> Linear | None:
        """The `linear` model in discrete time, if there is one."""
        linear = self.problem.linear
        if linear and linear.continuous:
            from manifold_mpc.model.linear import discrete  # SciPy is slow to import

            return discrete(linear, self.problem.dt)
        return linear

    def _equations(self) -> dict[Key, ca.SX]:
        if linear := self.discrete_linear:
            values = ca.DM(linear.A) @ self.x[: self.n_own] + ca.DM(linear.B) @ self.u
            values += self._late_effect()
            for matrix, names in (
                (linear.E, self.problem.parameters),
                (linear.F, self.problem.references),
            ):
                if matrix:
                    values += ca.DM(matrix) @ ca.vertcat(*[self.scope[name] for name in names])
            return {("linear", "A", i): values[i] for i in range(self.n_own)}
        form = "ode" if self.problem.ode else "next"
        if isinstance(texts := getattr(self.problem, form), str):
            by_state = casadi_function.equations(self.problem, self.scope, (form,))
            return {(form, name): by_state[name] for name in self.problem.states}
        return {
            (form, name): evaluate(parse(texts[name]), self.scope, (form, name))
            for name in self.problem.states
        }

    def _acting(self, share: float) -> ca.SX:
        """Returns the inputs that act at this share of the sampling interval."""
        lags = {name: math.ceil(each.delay - share) for name, each in self.problem.inputs.items()}
        return ca.vertcat(*[self.scope[earlier(name, lag)] for name, lag in lags.items()])

    def _late_effect(self) -> ca.SX:
        """Corrects a sampled `linear` model for the older inputs that act first in a sample."""
        problem = self.problem
        if not (problem.linear and any(each.delay % 1 for each in problem.inputs.values())):
            return ca.SX.zeros(self.n_own)
        from manifold_mpc.model.linear import late_input_matrix  # SciPy is slow to import

        late = late_input_matrix(problem.linear, problem.dt, list(problem.inputs.values()))
        return ca.DM(late) @ (self._acting(0) - self.u)

    def _with_carried(self, written: dict[Key, ca.SX], acting: ca.SX) -> dict[Key, ca.SX]:
        problem, equations = self.problem, {}
        for key, value in written.items():
            if ca.depends_on(value, INDEX):
                raise ConfigError(
                    key,
                    "`step` can be used only in costs and constraints. For time-varying "
                    "dynamics, make time a state.",
                )
            equations[key] = ca.substitute(value, self.u, acting)
        return equations | {
            ("carried", name): ca.SX(0) if problem.ode else self.scope[each.source]
            for name, each in problem.carried.items()
        }

    def feeding(self, value: ca.SX) -> np.ndarray:
        """Returns a mask of the states that affect a value, directly or through other states."""
        found = np.array(ca.which_depends(value, self.x, 1, False))
        while True:
            used = ca.vertcat(ca.SX(0), *compress(self.updates, found))
            before = found
            found = before | ca.which_depends(used, self.x, 1, False)
            if (found == before).all():
                return found
