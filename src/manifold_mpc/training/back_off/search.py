"""Finding the smallest back-off of each hard constraint with which it holds on the true plant.

The MPC stands in for the controller, which is later trained to match it. Each round simulates it
in new runs behind the estimator, and then solves for the back-offs at which the worst runs just
touch the constraints, by the secant method.
"""

import numpy as np

from manifold_mpc.mpc.back_off import largest_back_offs
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.progress import log
from manifold_mpc.simulation.costs import CostEvaluator
from manifold_mpc.training.back_off.runs import RunPool
from manifold_mpc.training.back_off.tuning import BACK_OFF
from manifold_mpc.validation.robust.relaxed import relaxed
from manifold_mpc.validation.robust.runs import RobustEvaluator


def left_to_auto(mpc: MPC) -> np.ndarray:
    """Marks the rows that are hard inequalities along the path, and have no back-off by hand."""
    model = mpc.model
    by_hand = model.problem.back_offs
    return np.array(
        [
            by_hand[row.key] is None
            and not (row.soft or row.equality or (row.steps == "last" and model.horizon > 1))
            for row in model.rows
        ],
        bool,
    )


def find_back_offs(
    mpc: MPC, robust: RobustEvaluator, usual_steps: int, rng: np.random.Generator
) -> np.ndarray:
    """Returns a back-off for each row of the model. Those that were set by hand stay."""
    with relaxed(mpc, solves=BACK_OFF.usual_runs * usual_steps) as stand_in:
        search = _Search(mpc, robust, RunPool(stand_in, robust, usual_steps, rng))
        sizes, free = robust.evaluator.sizes, search.free
        floor = _noise_floor(robust.baseline.evaluator, robust.simulator.noise) - search.tolerance
        near = np.zeros(len(sizes), bool)
        for number, share in enumerate(BACK_OFF.round_sizes):
            enough = np.maximum((1 + BACK_OFF.reserve) * search.back_offs, floor)
            near |= free & (search.add_runs(share) > -BACK_OFF.near * sizes)
            if not near.any():
                break
            search.fit()
            log.info(f"back-offs after round {number + 1}: {search.back_offs.round(6).tolist()}")
            if number and (search.back_offs <= enough).all():
                break
    found = np.maximum((1 + BACK_OFF.reserve) * search.back_offs, np.where(near, floor, 0))
    return np.where(free, np.minimum(_rounded_up(found), search.largest), mpc.model.back_offs)


def _noise_floor(evaluator: CostEvaluator, noise: np.ndarray) -> np.ndarray:
    """Returns how far one step's process noise can move each constraint function."""
    x, u, p = evaluator.scaling.probes
    unmoved = evaluator.excess(x, u, p, x)
    changes = [evaluator.excess(x, u, p, x + step) - unmoved for step in np.diag(noise)]
    deviations = np.nan_to_num(np.linalg.norm(changes, axis=0), posinf=0)
    return BACK_OFF.noise_tail * np.median(deviations, axis=0)


def _rounded_up(values: np.ndarray) -> np.ndarray:
    """Rounds to three digits, so that a user can copy the values."""
    return np.array([float(f"{value * (1 + 5e-3):.3g}") for value in values])


class _Search:
    """The back-offs so far, and what each run's last simulation says of them."""

    def __init__(self, mpc: MPC, robust: RobustEvaluator, pool: RunPool) -> None:
        self._pool, self.free, self.largest = pool, left_to_auto(mpc), largest_back_offs(mpc)
        self.back_offs = mpc.model.back_offs.astype(float)
        self.tolerance = robust.baseline.tolerance * robust.evaluator.sizes / 2
        self._peaks = np.empty((0, len(self.free)))
        self._simulated_at = self._peaks.copy()
        self._ignored = np.empty(self._peaks.shape, bool)
        """Where a violation is excluded from the verdict, or no back-off prevents it."""
        self._admitted: set[int] = set()
        self._worst = np.empty(0, int)

    def add_runs(self, share: float) -> np.ndarray:
        """Simulates new runs, and returns each constraint's peak in them."""
        runs = self._pool.add(share, self._worst)
        self._peaks, self._simulated_at, self._ignored = (
            np.pad(table, ((0, len(runs)), (0, 0)))
            for table in (self._peaks, self._simulated_at, self._ignored)
        )
        self._simulate(runs)
        return self._peaks[runs].max(axis=0, initial=-np.inf)

    def fit(self) -> None:
        """Moves each back-off to where the worst of all runs just satisfies the constraint."""
        slopes, last = np.ones(len(self.free)), None
        for _ in range(BACK_OFF.iterations):
            self._worst = runs = self._select()
            before, tried = self._peaks[runs], self._simulated_at[runs]
            self._simulate(runs[(tried != self.back_offs).any(axis=1)])
            incurable = self._ignore_incurable(runs, before, self.back_offs - tried)
            peaks = np.where(self._ignored[runs], -np.inf, self._peaks[runs])
            peaks = peaks.max(axis=0, initial=-np.inf)
            if last and not incurable:
                with np.errstate(all="ignore"):
                    secant = (last[1] - peaks) / (self.back_offs - last[0])
                slopes = np.where(secant > 0, secant, slopes).clip(BACK_OFF.min_slope, 4)
            last = self.back_offs, peaks
            needed = self.free & ((peaks > self.tolerance) | (self.back_offs > 0))
            step = np.where(needed, peaks / slopes, 0)
            small = np.abs(step) <= BACK_OFF.accuracy * self.back_offs
            step = step.clip(min=0) if small.all() else step
            moved = np.clip(self.back_offs + step, 0, self.largest)
            self.back_offs = np.where(self.free, moved, self.back_offs)
            if small.all() and not incurable:
                return
        self.back_offs = np.maximum(self.back_offs, last[0] if last else 0)

    def _simulate(self, runs: np.ndarray) -> None:
        if runs.size:
            self._peaks[runs] = self._pool.peaks(runs, self.back_offs)
            self._simulated_at[runs] = self.back_offs

    def _select(self) -> np.ndarray:
        """Returns the runs that are expected to be the worst, and that a verdict would count."""
        while True:
            expected = self._peaks - (self.back_offs - self._simulated_at) / 2
            expected[self._ignored] = -np.inf
            violated = expected.max(axis=0, initial=-np.inf) > self.tolerance
            columns = np.flatnonzero(self.free & (violated | (self.back_offs > 0)))
            ranks = np.argsort(-expected[:, columns], axis=0, kind="stable")[: BACK_OFF.worst_runs]
            runs = list(dict.fromkeys(ranks.ravel().tolist()))[: BACK_OFF.max_repeated_runs]
            if not (new := [run for run in runs if run not in self._admitted]):
                return np.array(runs, int)
            for run in new:
                self._admitted.add(run)
                is_relevant = self._peaks[run, columns] > -self.back_offs[columns] / 2
                self._pool.shorten(run, columns[is_relevant | (ranks == run).any(axis=0)])
                self._ignored[run] |= self._pool.excluded(run)

    def _ignore_incurable(self, runs: np.ndarray, before: np.ndarray, raised: np.ndarray) -> bool:
        """Ignores the violations that hardly fell, if the largest back-off leaves them too.

        The verdict will fail on those in any case, and it says why.
        """
        peaks = self._peaks[runs]
        with np.errstate(invalid="ignore"):
            stalled = (raised > 0) & ~(before - peaks >= BACK_OFF.min_slope * raised)
        stalled &= (peaks > self.tolerance) & ~self._ignored[runs]
        if not stalled.any():
            return False
        rows = stalled.any(axis=1)
        largest = np.where(stalled.any(axis=0), self.largest, self.back_offs)
        incurable = stalled[rows] & (self._pool.peaks(runs[rows], largest) > self.tolerance)
        self._ignored[runs[rows]] |= incurable
        return bool(incurable.any())
