"""What each round of `auto` did, and what was found against its network."""

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.stored import Stored
from manifold_mpc.training.auto.tuning import STRICT
from manifold_mpc.validation.metrics.verdict import Verdict

_FAULTS = {
    "diverges": "runs diverge",
    "overstep": "a constraint is violated",
    "outside": "runs settle outside a constraint",
    "restless": "runs do not converge",
    "unstable": "the equilibrium is unstable",
    "estimator": "the estimator leads to a wrong steady state",
    "offset": "a set point is missed",
    "worst": "single runs cost too much",
    "mean": "the mean cost is too high",
    "incomplete": "the MPC fails from too many initial states to tell",
}
_MEASURED_FAULTS = {"overstep", "worst", "mean"}
_USAGE_OF_OTHER_FAULTS = 2.0


def strict(goal: Goal) -> Goal:
    """Returns the goal that rounds aim for, which leaves room for what they have not tried."""
    return Goal(
        cost_ratio=1 + STRICT.cost_ratio * (goal.cost_ratio - 1),
        worst_cost_ratio=1 + STRICT.worst_cost_ratio * (goal.worst_cost_ratio - 1),
        overstep=STRICT.violation * goal.overstep,
        weights=goal.weights,
    )


class Finding(Stored):
    """The result of one search for counterexamples to a network."""

    verdict: Verdict
    """Against the strict goal."""
    violations: list[float]
    """The largest violation of each constraint."""
    failure_rate: float
    """An estimate of the share of runs that violate a constraint or do not converge."""
    complete: bool = True
    """False if nothing failed, but too many runs looked bad to compare them all with the MPC.

    A search that finds a failure stops there, so it may leave other faults unseen.
    """
    relabelled: int = 0
    """The demonstrations that got cheaper or changed branch when they were solved again."""
    optima_compete: bool = False
    """Whether the MPC has distinct optima of similar cost where the network misses the goal."""
    refutation: Verdict | None = None
    """The `fail`, if one of the runs breaks the user's own goal too."""
    counterexamples: list[list[float]] = []
    """Initial states from which the network failed. Every later network is tested from them."""

    @property
    def is_near_miss(self) -> bool:
        """Whether only the strict goal is missed, and only by single runs."""
        return self.complete and not self.refutation and "mean" not in self.verdict.faults


class Candidate(Stored):
    """A network that distillation tried, with its cost ratio on the validation set."""

    widths: list[int]
    weights: int
    c_seconds: float | None
    cost_ratio: float
    promising: bool


class Round(Stored):
    """One network: how it was made, and the findings against it."""

    actions: list[str]
    weights: int
    policies: int
    train_error: float
    held_out_error: float
    """The first input's mean absolute error, as a share of that input's spread."""
    rolled_back: bool = False
    """Training through the closed loop did harm, and was undone."""
    distilled: bool = False
    heads: int = 1
    is_discrete: bool = False
    """Each head stands for a choice of the discrete inputs."""
    findings: list[Finding] = []

    def worst(self, figure: str) -> float | None:
        """Returns the largest value of one of the verdict's figures among the findings."""
        values = [getattr(each.verdict, figure) for each in self.findings]
        return max((value for value in values if value is not None), default=None)

    @property
    def faults(self) -> list[str]:
        """The kinds of fault against the strict goal, the gravest first."""
        found = {fault for each in self.findings for fault in each.verdict.faults}
        found |= {"incomplete" for each in self.findings if not each.complete}
        return [fault for fault in _FAULTS if fault in found]

    @property
    def faults_in_words(self) -> str:
        return ", ".join(_FAULTS[fault] for fault in self.faults)

    @property
    def failure_rate(self) -> float:
        return sum(each.failure_rate for each in self.findings) / max(len(self.findings), 1)

    @property
    def needs_heads(self) -> bool:
        """Whether this network is continuous, and fails where the control law jumps."""
        return self.heads == 1 and any(each.optima_compete for each in self.findings)

    def has_costly_run(self, on_true_plant: bool) -> bool:
        """Tells whether a run missed the strict goal's worst cost ratio, there or on the model."""
        rows = [row for each in self.findings for row in each.verdict.requirements]
        return any(
            row.key == "worst" and row.holds is False and bool(row.condition) == on_true_plant
            for row in rows
        )

    def usages(self, goal: Goal) -> dict[str, float]:
        """Returns the share of the goal's allowance that each measured figure takes."""
        usages = {
            figure: ((self.worst(figure) or 1) - 1) / max(getattr(goal, figure) - 1, 1e-6)
            for figure in ("cost_ratio", "worst_cost_ratio")
        }
        return usages | {"overstep": (self.worst("overstep") or 0) / max(goal.overstep, 1e-6)}

    def cost_usage(self, goal: Goal) -> float:
        """Returns the larger of the shares that the mean and the worst cost ratio take."""
        usages = self.usages(goal)
        return max(usages["cost_ratio"], usages["worst_cost_ratio"])

    def usage(self, goal: Goal) -> float:
        """Returns the largest share of any allowance. It is at most one if the goal holds."""
        other = _USAGE_OF_OTHER_FAULTS if set(self.faults) - _MEASURED_FAULTS else 0.0
        return max(*self.usages(goal).values(), other)

    def meets(self, goal: Goal) -> bool:
        """Returns whether all that was found keeps within the goal, apart from the size."""
        return self.usage(goal) <= 1

    def is_too_large(self, goal: Goal) -> bool:
        """Returns whether the network has more weights than the goal allows."""
        return goal.weights is not None and self.weights > goal.weights

    def rank(self, goal: Goal) -> tuple[float, ...]:
        """Returns a key by which better rounds sort first.

        Among rounds that miss the goal, the failure rate says more than the one worst run.
        """
        if self.meets(goal):
            return 0, self.usage(goal)
        return 1, self.failure_rate, self.usage(goal)
