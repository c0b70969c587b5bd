"""Testing a small network against its teacher, with the MPC only where they differ most."""

import numpy as np

from manifold_mpc.progress import log
from manifold_mpc.training.auto.context import TrainingContext
from manifold_mpc.training.auto.records import Finding, Round
from manifold_mpc.training.auto.screening import looks_bad, stays_bad
from manifold_mpc.training.auto.sequence import leeway
from manifold_mpc.training.auto.tuning import DISTILLATION
from manifold_mpc.training.distillation.true_plant import TruePlantAssessment
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.validation.metrics.mean_cost import mean_ratio
from manifold_mpc.validation.nominal.counterexamples import retest
from manifold_mpc.validation.runs.monte_carlo import monte_carlo


class Assessment:
    """The teacher's runs from some thousands of initial states, and the MPC's as it needs them."""

    def __init__(
        self,
        context: TrainingContext,
        teacher: PolicyNetwork,
        record: Round,
        points: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """`record` is the teacher's round, and `points` are the initial states."""
        self._context, self._teacher = context, teacher
        baseline, goal = context.baseline, context.goal
        runs = monte_carlo(context.loop(teacher), points, baseline.steps)
        good = ~looks_bad(baseline, runs)
        self._points, self._teachers_costs = points[good], runs.cost[good]
        self._floors = baseline.cost_scale.floor(context.model.split(self._points)[1])
        everywhere = np.vstack([self._points, points[~good], context.counterexamples])
        self._mpc = baseline.at(everywhere, goal)
        self._teachers_excess = max((record.worst("worst_cost_ratio") or 1) - 1, 0)
        self._allowed_excess = max(
            leeway(record, goal) * (goal.worst_cost_ratio - 1),
            context.strict_goal.worst_cost_ratio - 1,
            1e-9,
        )
        self._on_true_plant = (
            TruePlantAssessment(context, teacher, record, rng) if context.robust else None
        )

    def usage(self, network: PolicyNetwork) -> float:
        """Estimates the share of the strict goal's allowance that the network takes.

        The tests go from cheap to dear, and end at the first that it fails.
        """
        context, tuning, count = self._context, DISTILLATION, len(self._points)
        allowed_mean = max(context.strict_goal.cost_ratio - 1, 1e-9)
        usage = self._worst_usage(network, count // tuning.first_look_divisor + 1)
        if usage <= 1:
            usage = self._worst_usage(network, count)
        if usage <= 1:
            usage = max(usage, (self.cost_ratio(network) - 1) / (tuning.mean_share * allowed_mean))
        if usage <= 1 and self._on_true_plant:
            usage = max(usage, self._on_true_plant.usage(network))
        return float(usage)

    def cost_ratio(self, network: PolicyNetwork) -> float:
        """Returns the network's mean cost ratio on the validation set."""
        comparison, _ = self._context.on_validation_set(network)
        least = self._context.baseline.cost_scale.min_normalizer
        return mean_ratio(comparison.excess_cost, comparison.normalizer, least)

    def counterexamples(self, network: PolicyNetwork) -> Finding | None:
        """Tests it against the user's goal wherever its run looks bad, or the MPC's is known."""
        context, points = self._context, self._mpc.test_set.points
        loop, baseline = context.loop(network), context.baseline
        bad = np.flatnonzero(stays_bad(baseline, loop, monte_carlo(loop, points, baseline.steps)))
        likely_feasible = bad[np.argsort(-context.region.probability(points[bad]), kind="stable")]
        suspects = likely_feasible[: DISTILLATION.max_suspects].tolist()
        earlier = range(len(points) - len(context.counterexamples), len(points))
        found = retest(loop, self._mpc, sorted({*suspects, *self._mpc.known, *earlier}))
        if found is None:
            return None
        log.info(found.verdict.reason)
        return Finding(
            verdict=found.verdict.model_copy(update={"compared_run": None}),
            violations=found.violations.tolist(),
            failure_rate=len(found.points) / len(points),
            refutation=found.verdict,
            counterexamples=found.points.tolist(),
        )

    def _worst_usage(self, network: PolicyNetwork, count: int) -> float:
        """Returns the usage of the worst run from the first initial states."""
        baseline, loop, tuning = self._context.baseline, self._context.loop(network), DISTILLATION
        runs = monte_carlo(loop, self._points[:count], baseline.steps)
        bad_share = stays_bad(baseline, loop, runs).mean()
        usage = tuning.suspect_usage[0] + tuning.suspect_usage[1] * bad_share if bad_share else 0.0
        over_teacher = self._excess(runs.cost, self._teachers_costs[:count], slice(count))
        # The teacher may beat the MPC, so the MPC decides about the runs that look worst.
        for place, row in enumerate(np.argsort(-over_teacher)[: tuning.max_compared].tolist()):
            harmless = over_teacher[row] + self._teachers_excess < self._allowed_excess / 2
            if harmless or (usage > 1 and place >= tuning.min_compared):
                break
            mpc_cost, excess = self._mpc[row].cost, over_teacher[row]
            if np.isfinite(mpc_cost):
                excess = self._excess(runs.cost[row], mpc_cost, row)
            usage = max(usage, excess / self._allowed_excess)
        return usage

    def _excess(self, cost: np.ndarray, other: np.ndarray | float, rows: slice | int) -> np.ndarray:
        """Returns the ratio of two costs from these initial states, less one."""
        least = self._context.baseline.cost_scale.min_normalizer
        return (cost - other) / np.maximum(other - self._floors[rows], least)
