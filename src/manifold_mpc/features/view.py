"""x* from the plant's state, for recorded trajectories and for running ones."""

import casadi as ca
import numpy as np

from manifold_mpc.config.sampling import History, observed
from manifold_mpc.config.variables import earlier
from manifold_mpc.model.model import Model
from manifold_mpc.model.scaling import Scaling
from manifold_mpc.model.symbols import Symbols
from manifold_mpc.runtime.history import Window, history_names, stack
from manifold_mpc.runtime.interface import Interface, wrapped
from manifold_mpc.runtime.tuning import Tuning
from manifold_mpc.symbolic.batch import batch
from manifold_mpc.synthesis.tapes import record


class View:
    """The map from the MPC's variables to the x* of one parametrization.

    A point is a row of the MPC's variables: the state, the references and parameters, and any past
    control inputs. x* begins with what the parametrization measures, and ends as a point does.
    """

    def __init__(self, symbols: Symbols, parametrization: list[str] | History) -> None:
        problem = symbols.problem
        names = observed(parametrization)
        self._symbols = symbols
        self._observe = batch([symbols.x, symbols.p], *map(symbols.observable, names))
        self._names = names
        self.noise = np.zeros(len(names))
        self.history = None
        if isinstance(parametrization, History):
            self.noise = np.array([parametrization.noise.get(name, 0.0) for name in names])
        if isinstance(parametrization, History) and parametrization.history:
            middle = [np.mean(entry.usual or 0.0) for entry in problem.inputs.values()]
            if isinstance(symbols, Model):  # between wide bounds, the middle is not a typical input
                middle = list(Scaling(symbols).u_centre)
            padding = np.clip(middle, symbols.low, symbols.high).tolist()
            self.history = {"measure": names, "depth": parametrization.history, "rest": padding}
            names = history_names(names, list(problem.inputs), parametrization.history)
        self.variables = [*names, *problem.appended]
        self.appended = [problem.point.index(name) for name in problem.appended]
        """Where the rest of x* is in a point."""
        turns = {
            name: (np.mean(state.sample or 0.0) - state.period / 2, state.period)
            for name, state in problem.states.items()
            if state.period
        }
        table = np.array([turns.get(name, (0.0, 0.0)) for name in self._names]).T
        table = np.tile(table, 1 + (self.history["depth"] if self.history else 0))
        table = np.pad(table, [(0, 0), (0, len(self.variables) - table.shape[1])])
        self.turns = table if table.any() else None

    def interface(self, horizon: int, region: np.ndarray) -> Interface:
        """Returns the interface of a controller with this x* and this sampled region."""
        symbols, problem = self._symbols, self._symbols.problem
        lags = {
            earlier(name, lag): [i, lag]
            for i, (name, depth) in enumerate(problem.depths.items())
            for lag in range(1, depth + 2)
        }
        signals = len(problem.previews)
        return Interface(
            variables=self.variables,
            inputs=list(problem.inputs),
            horizon=horizon,
            low=symbols.low,
            high=symbols.high,
            max_step=symbols.max_step,
            values=symbols.values,
            previous_input=problem.previous_input,
            region=region,
            history=self.history,
            turns=self.turns,
            signals=signals,
            past=[lags[name] for name in problem.past_inputs],
            tuning=self._tuning(),
        )

    def _tuning(self) -> Tuning | None:
        symbols, problem = self._symbols, self._symbols.problem
        if not problem.tunable:
            return None
        bounds = record(ca.vertcat(ca.SX(0, 1), *symbols.tuned_bounds.values()), symbols.tunable)
        assert bounds  # a tape has every function of a constant expression
        return Tuning(
            names=list(problem.tunable),
            defaults=np.array(list(problem.default_tuning.values())),
            ranges=np.array(list(problem.tunable.values())).T,
            bounds=bounds,
            bounded=np.array(list(symbols.tuned_bounds), int).reshape(-1, 2),
        )

    def symbolic(self, x: ca.SX, p: ca.SX) -> ca.SX:
        """Returns the measured variables as an expression of the state and the parameters."""
        return self._symbols.observer(self._names)(x, p)

    def measure(self, points: np.ndarray, rng: np.random.Generator | None = None) -> np.ndarray:
        """Returns the measured variables at each point, with their noise if `rng` is given."""
        x, p, _ = self._symbols.split(points)
        y = self._observe(x, p)
        return y + self.noise * rng.standard_normal(y.shape) if rng and self.noise.any() else y

    def complete(self, measured: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Returns x*, by appending the references and past control inputs to what is measured."""
        return wrapped(np.hstack([measured, points[:, self.appended]]), self.turns)

    def recorded(
        self,
        points: np.ndarray,
        u: np.ndarray,
        trajectory: np.ndarray,
        step: np.ndarray,
        rng: np.random.Generator | None,
    ) -> np.ndarray:
        """Returns x* for each row. A history reaches back as far as the steps are consecutive."""
        y = self.measure(points, rng)
        if self.history is None:
            return self.complete(y, points)
        order = np.lexsort((step, trajectory))
        index = np.arange(len(points))
        follows = np.append(False, (np.diff(trajectory[order]) == 0) & (np.diff(step[order]) == 1))
        age = index - np.maximum.accumulate(np.where(follows, 0, index))
        earlier = order[np.maximum(index[:, None] - np.arange(self.history["depth"] + 1), 0)]
        own = stack(y[earlier], u[earlier[:, 1:]], age, np.array(self.history["rest"]))
        return self.complete(own[np.argsort(order)], points)


class Sensor:
    """Gives x* step by step for a batch of runs."""

    def __init__(self, view: View, rng: np.random.Generator) -> None:
        self._view = view
        self._rng = rng
        self._window = Window(view.history) if view.history else None

    def read(self, points: np.ndarray) -> np.ndarray:
        """Returns x* at the present points."""
        self._y = self._view.measure(points, self._rng)
        return self._view.complete(
            self._window.features(self._y) if self._window else self._y, points
        )

    def applied(self, u: np.ndarray) -> None:
        """Records the control inputs that are applied after the last reading."""
        if self._window:
            self._window.record(self._y, u)
