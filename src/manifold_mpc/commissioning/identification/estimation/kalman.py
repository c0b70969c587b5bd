"""The extended Kalman filter that gives the prediction errors, for many parameters at once."""

from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np

from manifold_mpc.commissioning.identification.estimation.sampled_model import SampledModel, Scheme
from manifold_mpc.symbolic.batch import Batch, batch
from manifold_mpc.symbolic.vectorized import LANES

_CHUNK = 256  # samples whose signals are gathered at once
# Where the equations are undefined, the state moves by these shares towards its sampled range.
_RETREATS = (0.03, 0.3, 1.0)


@dataclass(frozen=True)
class Prior:
    """The distribution of the state at the beginning of each piece of the samples."""

    mean: np.ndarray
    """(pieces, states), or (pieces, runs, states) if it differs among the runs."""
    deviation: np.ndarray


@dataclass(frozen=True)
class Innovations:
    """The one-step prediction errors and their variances, as (samples, runs, sensors)."""

    errors: np.ndarray
    variances: np.ndarray
    states: np.ndarray
    """(samples, states): the first run's estimate after each sample's readings."""

    @property
    def normalized(self) -> np.ndarray:
        """The errors in units of their standard deviations."""
        return self.errors / np.sqrt(self.variances)


class KalmanFilter:
    """Filters all samples for several runs, each with its own constants and noise variances."""

    def __init__(self, model: SampledModel) -> None:
        self.model, self.samples = model, model.samples
        ranges = model.equations.system.ranges
        self.box = np.array([ranges[name] for name in model.states]).T
        self._steps: dict[Scheme, Batch] = {}

    def run(
        self,
        scheme: Scheme,
        prior: Prior,
        constants: np.ndarray,
        variances: np.ndarray,
        gates: np.ndarray,
        *,
        once: np.ndarray | None = None,
        length: int | None = None,
    ) -> Innovations:
        """Runs the filter over the first `length` samples of each piece, or over all.

        `variances` has a row for each run: the noise of the states, then that of the sensors. A
        reading is used if its normalized error is below its entry of `gates`. Where `once` is set,
        it is used too if the sensor's last reading was not, so that the filter follows a change.
        """
        if scheme not in self._steps:
            self._steps[scheme] = self._one_sample(scheme)
        step, model, pieces = self._steps[scheme], self.model, self.samples.pieces
        count, n, m = len(constants), model.x.numel(), len(self.samples.sensors)
        # Compiled code takes whole groups of rows, so some runs are repeated.
        runs = np.arange(count if count == 1 else count + -count % LANES) % count
        firsts = np.repeat([piece.start for piece in pieces], len(runs))
        lengths = np.minimum([len(piece) for piece in pieces], length or len(gates))
        settings = model.settings(np.tile(constants[runs], (len(pieces), 1)), firsts)
        noise = np.tile(variances[runs], (len(pieces), 1))
        means = np.broadcast_to(prior.mean.reshape(len(pieces), -1, n), (len(pieces), count, n))
        covariance = np.diag(prior.deviation**2)[np.triu_indices(n)]
        belief = np.hstack([means[:, runs].reshape(-1, n), np.tile(covariance, (len(firsts), 1))])
        size, table = belief.shape[1], np.stack([np.nan_to_num(self.samples.readings), gates], 1)
        found = np.full((len(gates), count, 2 * m), np.nan)
        states = np.full((len(gates), n), np.nan)
        rejected, stay = np.zeros((len(firsts), m), bool), np.zeros(len(firsts))
        edges = np.union1d(lengths, np.arange(0, lengths[0], _CHUNK))
        for begin, end in pairwise(edges):
            active = len(runs) * int(np.sum(lengths >= end))
            rows = np.arange(begin, end)[:, None] + firsts[:active]
            signals, readings = model.signals(rows, settings[:active]), table[rows]
            fixed, belief = (settings[:active], noise[:active]), belief[:active]
            results = np.empty((len(rows), active, 2 * m + n))
            for k in range(len(rows)):
                if once is not None:
                    readings[k, :, 1][rejected[:active] & once[rows[k]]] = np.inf
                result = step(belief, signals[k], readings[k], *fixed, stay[:active])
                if np.isnan(result.sum()):
                    _retry(step, result, belief, signals[k], readings[k], *fixed)
                belief, results[k] = result[:, :size], result[:, size:]
                if once is not None:
                    errors = np.abs(results[k, :, :m]) / np.sqrt(results[k, :, m : 2 * m])
                    is_read = gates[rows[k]] > 0
                    rejected[:active][is_read] = (errors >= gates[rows[k]])[is_read]
            results = results.reshape(len(rows), -1, len(runs), 2 * m + n)
            found[rows[:, :: len(runs)]] = results[:, :, :count, : 2 * m]
            states[rows[:, :: len(runs)]] = results[:, :, 0, 2 * m :]
        return Innovations(errors=found[..., :m], variances=found[..., m:], states=states)

    def _one_sample(self, scheme: Scheme) -> Batch:
        """Returns the update by a sample's readings, followed by the prediction of the next state.

        Its result is the next mean and covariance, the errors, their variances, and the estimate.
        """
        model, sensors = self.model, self.samples.sensors
        n, m, noisy = model.x.numel(), len(sensors), len(model.states)
        mean, upper = ca.SX.sym("mean", n), ca.SX.sym("covariance", n * (n + 1) // 2)
        places = np.zeros((n, n), int)
        places[np.triu_indices(n)] = np.arange(upper.numel())
        covariance = ca.reshape(upper[np.maximum(places, places.T).ravel().tolist()], n, n)
        readings, noise = ca.SX.sym("readings", 2 * m), ca.SX.sym("noise", noisy + m)
        retreat, signal_variances = ca.SX.sym("retreat"), model.lagged[1::3, :]

        def linearized(values: ca.SX, x: ca.SX) -> tuple[ca.SX, ...]:
            """Returns the point, the values, their Jacobian, and the covariance from signals."""
            low, high = self.box + np.outer([1, -1], 1e-3 * np.ptp(self.box, axis=0))
            inside = ca.vertcat(ca.fmin(ca.fmax(x[:noisy], low), high), x[noisy:, :])
            x = x + retreat * (inside - x)
            by_signal = ca.jacobian(values, model.lagged[::3, :])
            by_signal = ca.if_else(ca.fabs(by_signal) < 1e150, by_signal, 0)
            added = by_signal @ ca.diag(signal_variances) @ by_signal.T
            return x, *ca.substitute([values, ca.jacobian(values, model.x), added], [model.x], [x])

        point, outputs, sensed, added = linearized(model.outputs, mean)
        x, errors, variances = point, [], []
        for i, name in enumerate(sensors):
            row, variance = sensed[i, :], noise[noisy + i] + added[i, i]
            error = readings[i] - outputs[i] - row @ (x - point)
            if period := model.equations.periods.get(name):
                error -= period * ca.floor(error / period + 0.5)
            cross = covariance @ row.T
            total = row @ cross + variance
            is_used = ca.fabs(error) < readings[m + i] * ca.sqrt(total)
            gain = cross * ca.if_else(is_used, 1 / total, 0)
            x = x + gain * ca.if_else(is_used, error, 0)
            reduced = covariance - gain @ cross.T  # Joseph's form, which stays positive
            covariance = ca.tril2symm(
                ca.tril(reduced + (variance * gain - reduced @ row.T) @ gain.T)
            )
            errors.append(error)
            variances.append(total)
        x, following, transition, added = linearized(
            model.step(scheme).function(*model.arguments), x
        )
        process = ca.vertcat(noise[:noisy] / model.setting[-1], ca.SX.zeros(n - noisy))
        covariance = ca.densify(transition @ covariance @ transition.T + added + ca.diag(process))
        upper_next = [covariance[i, j] for i in range(n) for j in range(i, n)]
        arguments = [ca.vertcat(mean, upper), model.lagged, readings, model.setting, noise, retreat]
        return batch(arguments, following, *upper_next, *errors, *variances, x)


def _retry(step: Batch, result: np.ndarray, belief: np.ndarray, *arguments: np.ndarray) -> None:
    """Repeats the step for rows whose estimate has just left the domain of the equations."""
    for retreat in _RETREATS:
        failed = np.isnan(result).any(axis=1) & (np.abs(belief) < 1e100).all(axis=1)
        if not failed.any():
            return
        own = [each[failed] for each in (belief, *arguments)]
        result[failed] = step(*own, np.full(failed.sum(), retreat))
