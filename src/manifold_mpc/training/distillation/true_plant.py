"""Testing a small network against its teacher with the estimator, the noise and the mismatch."""

import numpy as np

from manifold_mpc.training.auto.context import TrainingContext
from manifold_mpc.training.auto.records import Round
from manifold_mpc.training.auto.score import mean_excess
from manifold_mpc.training.auto.tuning import DISTILLATION
from manifold_mpc.training.data.disturbances import fresh_run_numbers
from manifold_mpc.training.fit.policy_network import PolicyNetwork


class TruePlantAssessment:
    """The teacher's cheapest output-feedback runs, in which a small loss weighs most."""

    def __init__(
        self,
        context: TrainingContext,
        teacher: PolicyNetwork,
        record: Round,
        rng: np.random.Generator,
    ) -> None:
        """`record` is the teacher's round."""
        assert context.robust
        self._context, self._robust = context, context.robust.without_settling()
        conditions = self._robust.draw(fresh_run_numbers(rng, DISTILLATION.robust_runs))
        runs = self._robust.run(conditions, context.feedback(teacher))
        finite = np.flatnonzero(np.isfinite(runs.cost))
        cheapest = finite[
            np.argsort((runs.cost - runs.floor)[finite])[: DISTILLATION.cheap_robust_runs]
        ]
        self._conditions, self._teachers = conditions.take(cheapest), runs.take(cheapest)
        self._teachers_mean = mean_excess(context.output_feedback_ratios(teacher))
        teachers_worst = max(record.worst("worst_cost_ratio") or 1, 1)
        self._allowed_excess = max(context.goal.worst_cost_ratio - teachers_worst, 1e-9)

    def usage(self, network: PolicyNetwork) -> float:
        """Returns the share that the network takes of what the teacher leaves of the allowances."""
        context, teachers = self._context, self._teachers
        allowed_mean = DISTILLATION.robust_share * max(context.strict_goal.cost_ratio - 1, 1e-9)
        mean = mean_excess(context.output_feedback_ratios(network))
        usage = (mean - self._teachers_mean) / allowed_mean
        if usage > 1 or not len(self._conditions):
            return usage
        cost = self._robust.run(self._conditions, context.feedback(network)).cost
        ratios = context.baseline.cost_scale.ratios(cost, teachers.cost, teachers.floor)
        return max(usage, float(ratios.max() - 1) / self._allowed_excess)
