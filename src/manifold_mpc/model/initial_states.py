"""Drawing initial states: from the box, from a few random variables or a log, with a warm-up."""

from collections import ChainMap
from functools import cached_property
from pathlib import Path

import casadi as ca
import numpy as np

from manifold_mpc.config.language.expressions import parse
from manifold_mpc.config.sampling import Starts
from manifold_mpc.errors import ConfigError, UserError
from manifold_mpc.model.dynamics import Dynamics
from manifold_mpc.model.plant import Plant
from manifold_mpc.model.symbols import evaluate
from manifold_mpc.runtime.discrete import evenly_allowed, nearest_allowed
from manifold_mpc.symbolic.batch import Batch, batch

_BLOCKS, _HELD_OUT = 20, 4  # a log is cut into blocks, and every fourth is kept for the verdict
_LEAST_ROWS = 40
_ATTEMPTS = 20


class InitialStateDistribution:
    """The distribution of initial states that a system's `starts` describes.

    Variables that it leaves open are drawn from their `sample` ranges.
    """

    def __init__(self, model: Dynamics, settings: Starts) -> None:
        self._model, self._settings = model, settings

    def draw(self, rng: np.random.Generator, count: int, held_out: bool = False) -> np.ndarray:
        """Draws `count` initial states. Those that are not finite are drawn again."""
        found = self._model.box[:0]
        for _ in range(_ATTEMPTS):
            if len(found) >= count:
                break
            with np.errstate(all="ignore"):
                points = self._draw(rng, count if not len(found) else max(count, 16), held_out)
            found = np.vstack([found, points[(np.abs(points) < 1e30).all(axis=1)]])
        if len(found) < count:
            key = "warm_up" if self._settings.warm_up else "states"
            raise ConfigError(("starts", key), "nearly all initial states are not finite.")
        return found[:count]

    def __str__(self) -> str:
        settings, source = self._settings, "the `sample` ranges"
        if settings.log:
            rows, file = len(self._rows(True)), Path(settings.log).name
            source = f"the {rows:,} rows of {file} that training left out"
        elif settings.states:
            source = f"profiles in {len(settings.variables)} random variable(s)"
        if settings.warm_up:
            return f"{source}, then {settings.warm_up} step(s) under random inputs"
        return source

    def _draw(self, rng: np.random.Generator, count: int, held_out: bool) -> np.ndarray:
        model, settings, names = self._model, self._settings, self._model.problem.point
        points = model.in_box(rng, count)
        if settings.log:
            points[:, list(map(names.index, self._log))] = rng.choice(self._rows(held_out), count)
        if settings.states:
            low, high = np.reshape(list(settings.variables.values()), (-1, 2)).T
            x, p, _ = model.split(points)
            values = self._profiles(rng.uniform(low, high, (count, len(low))), x, p)
            points[:, list(map(names.index, settings.states))] = values
        points = model.with_allowed_inputs(points)
        return self._warmed_up(points, rng) if settings.warm_up else points

    @cached_property
    def _profiles(self) -> Batch:
        model, settings = self._model, self._settings
        own = {name: ca.SX.sym(name) for name in settings.variables}
        known = {*model.problem.all_states, *model.problem.given, *own} - settings.states.keys()
        scope = ChainMap(own, model.scope)  # type: ignore[arg-type]  # it is only read
        values = []
        for name, text in settings.states.items():
            values.append(evaluate(parse(text), scope, ("starts", "states", name)))
            for other in sorted({each.name() for each in ca.symvar(values[-1])} - known):
                raise ConfigError(
                    ("starts", "states", name),
                    f"the expression uses {other}, which has no value yet. Write it in terms of "
                    "the `variables`.",
                )
        return batch([ca.vertcat(ca.SX(0, 1), *own.values()), model.x, model.p], *values)

    @cached_property
    def _log(self) -> dict[str, np.ndarray]:
        from manifold_mpc.tabular.table import read_columns  # slow to import

        problem, settings = self._model.problem, self._settings
        names = [name for name in problem.point if name not in problem.tunable]
        headings = {name: settings.columns.get(name, name) for name in names}
        required = list(dict.fromkeys([*problem.states, *settings.columns]))
        try:
            found = read_columns(
                Path(settings.log or ""), headings, required, settings.sheet, settings.decimal_mark
            )
        except UserError as error:
            raise ConfigError(("starts", "log"), str(error)) from None
        if (rows := len(np.unique(np.column_stack(list(found.values())), axis=0))) < _LEAST_ROWS:
            raise ConfigError(
                ("starts", "log"),
                f"the file has {rows} distinct rows, and at least {_LEAST_ROWS} are needed.",
            )
        return found

    def _rows(self, held_out: bool) -> np.ndarray:
        table = np.column_stack(list(self._log.values()))
        block = np.arange(len(table)) * _BLOCKS // len(table)
        return table[(block % _HELD_OUT == 1) == held_out]

    @cached_property
    def _plant(self) -> Plant:
        return Plant(self._model)

    def _warmed_up(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Simulates the plant under inputs and parameters that jump to random levels."""
        model, problem, count = self._model, self._model.problem, len(points)
        x, p, u = model.split(points.copy())
        ranges = [each.usual for each in problem.inputs.values()]
        ranges += [each.sample for each in problem.parameters.values()]
        low, high = np.array(ranges).T
        varying = slice(len(problem.references), len(problem.references | problem.parameters))
        steps = self._settings.warm_up
        levels = rng.uniform(low, high, (count, len(low)))
        jump_probability = rng.uniform(0, min(1, 4 / steps), (count, 1))
        for step in range(steps):
            fresh = rng.uniform(low, high, levels.shape)
            levels = np.where(rng.random(levels.shape) < jump_probability, fresh, levels)
            wanted, p[:, varying] = levels[:, : model.n_u], levels[:, model.n_u :]
            wanted = evenly_allowed(wanted, model.values)
            if problem.previous_input and step:
                wanted = np.clip(wanted, u - model.max_step, u + model.max_step)
                wanted = nearest_allowed(wanted, model.values, u, model.max_step)
            u = np.clip(wanted, *model.input_bounds(p))
            finite = np.isfinite(x).all(axis=1)
            x[finite] = self._plant(x[finite], u[finite], p[finite])
        return model.join(x, p, u)
