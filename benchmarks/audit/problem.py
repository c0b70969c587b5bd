"""A system of a config file: its model, cost and constraints."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
import yaml
from scipy.linalg import block_diag, expm, solve_discrete_are, solve_discrete_lyapunov

from audit.expressions import Scope

BOOL = "tag:yaml.org,2002:bool"


class Loader(yaml.SafeLoader):
    """Takes `on` and `NO` for names."""

    yaml_implicit_resolvers = {
        first: [
            (tag, re.compile("(?i)^(true|false)$") if tag == BOOL else form) for tag, form in tags
        ]
        for first, tags in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }


def read_config(path: Path) -> dict[str, Any]:
    return next(yaml.load_all(path.read_text(encoding="utf-8"), Loader))


def rows(function: ca.Function, *arguments: np.ndarray) -> np.ndarray:
    """A function with one dense result, applied to each row of its arguments."""
    arrays = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
    result = np.empty((len(arrays[0]), function.numel_out(0)))
    if result.size:
        mapped = function.map(len(result))
        buffer, evaluate = mapped.buffer()
        for index, array in enumerate(arrays):
            if array.size:
                buffer.set_arg(index, array.data)
        buffer.set_res(0, result.data)
        evaluate()
    return result


def velocity_form_riccati(
    a: np.ndarray, b: np.ndarray, *, q: np.ndarray, r: np.ndarray, w: np.ndarray
) -> np.ndarray:
    """Returns P of the least cost z'Pz over an infinite horizon, where z = (x, last input).

    A step costs x'Qx + u'Ru + v'Wv. The change v = u - last input is the decision variable.
    """
    n_x, n_u = b.shape
    zeros, identity = np.zeros((n_u, n_x)), np.eye(n_u)
    return solve_discrete_are(
        a=np.block([[a, b], [zeros, identity]]),
        b=np.vstack([b, identity]),
        q=block_diag(q, r),
        r=r + w,
        s=np.vstack([zeros.T, r]),
    )


def refuse_unsupported(name: str, spec: dict[str, Any]) -> None:
    """Raises ValueError for keys that change the problem, but that this check does not model."""
    variables = [
        entry or {}
        for section in ("inputs", "references", "parameters")
        for entry in (spec.get(section) or {}).values()
    ]
    used = [key for key in ("control_horizon", "blocks", "starts") if spec.get(key)]
    used += [key for key in ("delay", "preview") if any(entry.get(key) for entry in variables)]
    if used:
        raise ValueError(f"{name} uses {', '.join(used)}, which this check does not support")


@dataclass(frozen=True)
class Constraint:
    """A constraint, which holds while `excess` is at most zero or, for an equality, is zero."""

    name: str
    excess: ca.SX
    size: float
    on_input: bool
    steps: str
    soft: float | None
    equality: bool
    kind: str  # "state" for a state's bound, "input" for an input's bound or step, or "general"


class Problem:
    """An optimal control problem, read from a config file.

    A point holds the states x, the references and parameters p, then any previous inputs.
    """

    def __init__(self, config: Path, name: str) -> None:
        spec = (read_config(config).get("systems") or {}).get(name) or {}
        if not {"states", "inputs", "horizon", "cost"} <= spec.keys() or "python" in spec:
            raise ValueError(f"{config} has no complete system {name} with its model in YAML")
        refuse_unsupported(name, spec)
        self.name, self.spec = name, spec
        states, inputs = spec["states"], spec["inputs"]
        given = (spec.get("references") or {}) | (spec.get("parameters") or {})
        self.states, self.inputs, self.given = list(states), list(inputs), list(given)
        self.has_previous = bool(spec.get("previous_input"))
        self.previous = [f"{u}_previous" for u in inputs] if self.has_previous else []
        self.nx, self.nu, self.ng = len(states), len(inputs), len(given)
        self.x, self.u = ca.SX.sym("x", self.nx), ca.SX.sym("u", self.nu)
        self.p, self.before = ca.SX.sym("p", self.ng), ca.SX.sym("before", self.nu)
        symbols = ca.vertsplit(ca.vertcat(self.x, self.u, self.p))
        timing = {key: spec[key] for key in ("dt", "horizon") if key in spec}
        self.scope = Scope(
            dict(zip([*states, *inputs, *given], symbols, strict=True)),
            (spec.get("define") or {}) | timing,
        )
        number = self.scope.number
        self.horizon, self.dt = round(number(spec["horizon"])), number(spec.get("dt", 1))

        self.x_box, self.p_box = self.ranges(states, "sample"), self.ranges(given, "sample")
        self.u_box = self.ranges(inputs, "sample", "bounds")
        self.x_bounds, self.u_bounds = self.ranges(states, "bounds"), self.ranges(inputs, "bounds")
        self.values = {
            i: sorted(map(number, entry["values"]))
            for i, entry in enumerate(inputs.values())
            if entry.get("values")
        }
        for i, allowed in self.values.items():
            self.u_box[:, i] = self.u_bounds[:, i] = allowed[0], allowed[-1]
        self.x_width, self.u_width = np.ptp(self.x_box, axis=0), np.ptp(self.u_box, axis=0)
        self.box = np.hstack([self.x_box, self.p_box, self.u_box[:, : len(self.previous)]])
        self.max_step = np.array([number(u.get("max_step") or "inf") for u in inputs.values()])
        self.step_weight = np.array([number(u.get("step_weight") or 0) for u in inputs.values()])
        rng = np.random.default_rng(0)
        self.probes = [
            rng.uniform(box[0], box[1], (2000, box.shape[1]))
            for box in (self.x_box, self.u_box, self.p_box)
        ]

        self.is_ode = "ode" in spec
        self.model = self.function(self.read_model())  # dx/dt for an ODE, else the next state
        stage, terminal = self.read_cost()
        self.stage, self.terminal = self.function(stage), self.function(terminal)
        self.constraints = self.read_constraints()
        excesses = [ca.fabs(c.excess) if c.equality else c.excess for c in self.constraints]
        self.excess = ca.Function(
            "excess", [self.x, self.u, self.p, self.before], [ca.densify(ca.vertcat(*excesses))]
        )

    def function(self, value: ca.SX) -> ca.Function:
        return ca.Function("f", [self.x, self.u, self.p], [ca.densify(value)], {"cse": True})

    def ranges(self, variables: dict[str, Any], *keys: str) -> np.ndarray:
        """Lows and highs, (2, n), from the first of the keys that each variable has."""
        result = np.tile([[-np.inf], [np.inf]], len(variables))
        for column, entry in enumerate(variables.values()):
            ends: list[Any] = next((entry[key] for key in keys if (entry or {}).get(key)), [])
            for side, end in enumerate(ends):
                if end is not None and np.isfinite(value := self.scope.number(end)):
                    result[side, column] = value
        return result

    def matrix(self, entries: list[list[Any]]) -> np.ndarray:
        return np.array([[self.scope.number(entry) for entry in line] for line in entries])

    def linear(self) -> np.ndarray:
        """The discrete [A B F E], to multiply [x u p]."""
        linear = self.spec["linear"]
        widths = {"A": self.nx, "B": self.nu}
        widths["F"] = len(self.spec.get("references") or {})
        widths["E"] = self.ng - widths["F"]
        whole = np.hstack(
            [
                self.matrix(linear[key]) if linear.get(key) else np.zeros((self.nx, width))
                for key, width in widths.items()
            ]
        )
        if linear.get("continuous"):
            held = np.zeros((self.nu + self.ng, whole.shape[1]))
            return expm(np.vstack([whole, held]) * self.dt)[: self.nx]
        return whole

    def read_model(self) -> ca.SX:
        if "linear" in self.spec:
            return ca.sparsify(ca.DM(self.linear())) @ ca.vertcat(self.x, self.u, self.p)
        equations = self.spec["ode" if self.is_ode else "next"]
        return ca.vertcat(*[self.scope(equations[state]) for state in self.states])

    def read_cost(self) -> tuple[ca.SX, ca.SX]:
        cost = self.spec["cost"]
        q = self.matrix(cost["Q"]) if cost.get("Q") else np.zeros((self.nx, self.nx))
        r = self.matrix(cost["R"]) if cost.get("R") else np.zeros((self.nu, self.nu))

        def square(weights: np.ndarray, vector: ca.SX) -> ca.SX:
            return ca.dot(vector, ca.sparsify(ca.DM(weights)) @ vector)

        stage = self.scope(cost.get("stage") or 0) + square(q, self.x) + square(r, self.u)
        terminal = cost.get("terminal") or 0
        if isinstance(terminal, list):
            return stage, square(self.matrix(terminal), self.x)
        if terminal not in ("riccati", "lyapunov"):
            return stage, self.scope(terminal)
        a, b, _ = np.hsplit(self.linear(), [self.nx, self.nx + self.nu])
        # The terminal cost is given the last input as u, since the next change counts from there.
        w = np.diag(self.step_weight)
        if terminal == "lyapunov":  # the input drops to zero once, and stays there
            return stage, square(solve_discrete_lyapunov(a.T, q), self.x) + square(w, self.u)
        if not w.any():
            return stage, square(solve_discrete_are(a, b, q, r), self.x)
        return stage, square(velocity_form_riccati(a, b, q=q, r=r, w=w), ca.vertcat(self.x, self.u))

    def constraint(
        self,
        name: str,
        small: Any,
        large: Any,
        kind: str,
        entry: dict[str, Any],
        equality: bool = False,
    ) -> Constraint:
        """Returns the constraint `small <= large`.

        Its size is its constant, but at most its farthest distance from the sampling box. Without
        a constant it is the median distance.
        """
        sides = ca.SX(small), ca.SX(large)
        excess = sides[0] - sides[1]
        distance = np.abs(rows(self.function(excess), *self.probes))
        constant = max((abs(float(side)) for side in sides if side.is_constant()), default=0.0)
        size = min(constant, np.nanmax(distance)) if constant else np.nanmedian(distance)
        soft = None if entry.get("soft") is None else self.scope.number(entry["soft"])
        on_input, steps = ca.depends_on(excess, self.u), entry.get("steps", "all")
        return Constraint(name, excess, float(size), on_input, steps, soft, equality, kind)

    def read_constraints(self) -> list[Constraint]:
        constraints = []
        for kind, symbols, bounds in (
            ("state", self.x, self.x_bounds),
            ("input", self.u, self.u_bounds),
        ):
            for i, (name, entry) in enumerate(self.spec[f"{kind}s"].items()):
                low, high = bounds[:, i]
                if np.isfinite(low):
                    constraints.append(
                        self.constraint(f"{name} >= {low:g}", low, symbols[i], kind, entry)
                    )
                if np.isfinite(high):
                    constraints.append(
                        self.constraint(f"{name} <= {high:g}", symbols[i], high, kind, entry)
                    )
        for i, allowed in self.values.items():
            name, gap = f"values of {self.inputs[i]}", np.diff(allowed).min()
            distance = ca.mmin(ca.fabs(self.u[i] - ca.DM(allowed)))
            constraints.append(Constraint(name, distance, gap, True, "all", None, False, "input"))
        for i, most in enumerate(self.max_step):
            if self.has_previous and np.isfinite(most):
                name, excess = f"max_step of {self.inputs[i]}", ca.fabs(self.u - self.before)[i]
                constraints.append(
                    Constraint(name, excess - most, most, True, "all", None, False, "input")
                )
        for entry in self.spec.get("constraints") or []:
            entry = {"expression": entry} if isinstance(entry, str) else entry
            for name, small, large, equality in self.scope.comparisons(entry["expression"]):
                constraints.append(self.constraint(name, small, large, "general", entry, equality))
        return constraints

    def parametrization(self, name: str) -> tuple[list[str], ca.Function]:
        """The names in x*, and x* as a function of a point."""
        names = ({"alpha": self.states} | (self.spec.get("parametrizations") or {})).get(name)
        if not isinstance(names, list):
            raise ValueError(f"{self.name} has no parametrization {name} that is a list")
        rest = ca.vertcat(self.p, self.before) if self.has_previous else self.p
        value = ca.densify(ca.vertcat(*map(self.scope, names), rest))
        function = ca.Function("argument", [ca.vertcat(self.x, rest)], [value])
        return [*names, *self.given, *self.previous], function

    def angles(self) -> np.ndarray:
        """Which states can gain a turn without a change to the ODE or the stage cost."""
        x, u, p = self.probes

        def repeats(turn: np.ndarray) -> bool:
            return all(
                np.allclose(rows(f, x + turn, u, p), rows(f, x, u, p))
                for f in (self.model, self.stage)
            )

        return np.array([repeats(2 * np.pi * unit) for unit in np.eye(self.nx)])

    def is_lost(self, x: np.ndarray) -> np.ndarray:
        """Whether each state is not finite, or a hundred ranges from the sampling box."""
        return ~np.all(np.abs(x - self.x_box.mean(axis=0)) < 100 * self.x_width, axis=-1)
