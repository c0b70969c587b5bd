"""Looking for the smallest network that does what a larger one does.

The larger one stands in for the MPC. It labels any number of states, and runs from any number of
starts, without a solve. The small one learns the first move alone, as that is all that C computes.
What this search finds is then stressed like any other round.
"""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from manifold_mpc.compiler import CompilerError
from manifold_mpc.config.controllers import Joint
from manifold_mpc.config.evaluation import Goal
from manifold_mpc.export.c.source import count_weights, generate_c, write_c
from manifold_mpc.export.verification import timing
from manifold_mpc.progress import log
from manifold_mpc.runtime.layers import apply
from manifold_mpc.seeds import generator, thin
from manifold_mpc.training.auto import training_round
from manifold_mpc.training.auto.context import TrainingContext
from manifold_mpc.training.auto.falsifier import looks_bad, stays_bad
from manifold_mpc.training.auto.records import Candidate, Finding, Round, best_of, leeway
from manifold_mpc.training.data.curriculum import Curriculum
from manifold_mpc.training.data.demonstrations import Demonstrations
from manifold_mpc.training.fit import closed_loop, imitation
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.validation.nominal.counterexamples import retest
from manifold_mpc.validation.runs.comparison import compare, mean_ratio
from manifold_mpc.validation.runs.monte_carlo import monte_carlo

_BATCHES = 16  # of the curriculum's starts, to learn from and again to be tried on
_ASKED = 12
_MOST_BAD = 40  # runs that violate a constraint or do not settle, to compare with the MPC
_GLANCE = 8  # one start in so many is tried first, as most networks fail at once
_HOPELESS = 30  # times the goal's allowance, which training through the loop does not make up for
_NEAR = 3  # times the allowance, within which a second spell of that training is worth it


@dataclass(frozen=True)
class Outcome:
    smaller: tuple[PolicyNetwork, Round] | None
    tried: list[Candidate]
    against_teacher: Finding | None
    """Counterexamples to the large network that the search came across."""


def one_round(
    material: training_round.Material,
    context: TrainingContext,
    teacher: PolicyNetwork,
    before: Sequence[Round],
    goal: Goal,
) -> Outcome:
    """Bisects the shapes above those that a stress test has refused."""
    interface, full = material.data.interface, before[best_of(before, goal)]
    shapes = imitation.smaller(teacher, interface, min(full.weights - 1, goal.weights or 10**9))
    refused = max((each.weights for each in before if each.shrunk), default=0)
    low, high = len(imitation.smaller(teacher, interface, refused)), len(shapes)
    if must := full.weights > (goal.weights or np.inf):
        low = min(low, max(high - 1, 0))
    search = _Search(material, context, teacher, full, goal)
    if not must and (finding := search.counterexamples(teacher)):
        return Outcome(None, [], finding)
    tried, best = [search.described(teacher, True)] * (not refused), None
    while low < high:
        middle = (low + high) // 2
        needed = must and not best and middle == len(shapes) - 1
        student, promising = search.attempt(shapes[middle], needed)
        tried.append(search.described(student, promising))
        best = student if promising or needed else best
        low, high = (low, middle) if promising else (middle + 1, high)
    against_teacher = search.counterexamples(teacher)
    if not best:
        return Outcome(None, tried, against_teacher)
    findings = [finding] if (finding := search.counterexamples(best)) else []
    action = f"shrank it to {len(best.sizes) - 2} layer(s) of {best.sizes[1]} units"
    best = best.beside(search.for_later_moves(len(best.sizes) - 2))
    record = training_round.record_of(best, context.demonstrations, material, [action])
    record = record.model_copy(update={"shrunk": True, "findings": findings})
    return Outcome((best, record), tried, against_teacher)


class _Search:
    def __init__(
        self,
        material: training_round.Material,
        context: TrainingContext,
        teacher: PolicyNetwork,
        record: Round,
        goal: Goal,
    ) -> None:
        self._material, self._context, self._teacher = material, context, teacher
        self._rng, baseline = generator(material.seed, "shrinking"), context.baseline
        starts = Curriculum(
            context.mpc.model, context.region, context.demonstrations, context.hard, self._rng
        )
        taught, points = (np.vstack([starts.draw() for _ in range(_BATCHES)]) for _ in range(2))
        self._demonstrations = self._labelled(taught)
        model = context.mpc.model
        if model.reachable:  # the curriculum also leaves the set that a verdict speaks of
            points = context.region.draw(self._rng, len(points))
            near_steady_state = context.demonstrations.near_steady_state(
                model, points[: len(points) // 10], self._rng
            )
            points = self._rng.permutation(np.vstack([points, near_steady_state]))
        else:
            points = points[((points >= model.box[0]) & (points <= model.box[1])).all(axis=1)]
        theirs = monte_carlo(context.loop(teacher), points, baseline.steps)
        good = ~looks_bad(baseline, theirs)
        self._points, self._costs = points[good], theirs.cost[good]
        self._mpc = baseline.at(
            np.vstack([self._points, points[~good], context.counterexamples]), goal
        )
        floor = baseline.cost_scale.floor(context.mpc.model.split(self._points)[1])
        self._divisors = np.maximum(self._costs - floor, baseline.cost_scale.min_normalizer)
        self._floor = floor
        self._spent = (record.worst("worst_cost_ratio") or 1) - 1
        allowed = leeway(record, goal) * (goal.worst_cost_ratio - 1)
        self._allowed = max(allowed, baseline.goal.worst_cost_ratio - 1, 1e-9)
        self._first = replace(self._demonstrations, policy=self._demonstrations.policy[:, :1])

    def attempt(self, widths: list[int], needed: bool) -> tuple[PolicyNetwork, bool]:
        material, context, rng = self._material, self._context, self._rng
        fresh = imitation.reshaped(self._teacher.first_move(context.mpc.model.n_u), widths, rng)
        steps = material.steps
        recipe = Joint(steps=8 * steps)
        student = imitation.imitate(fresh, self._first, material.data.interface, recipe, rng)
        student, miss = self._anchored(student)
        # Chance has a large say in a near miss, so two short spells do better than a long one.
        trained, spell = student, -(-steps // 4)
        for reach in (_HOPELESS, _NEAR):
            if miss <= 1 or not (needed or miss < reach):
                break
            trained = training_round.through_the_loop(
                trained, material, context, spell, 4e-3, 1.0, closed_loop.LEAST, rng, self._first
            )
            student, miss = min((student, miss), self._anchored(trained), key=lambda pair: pair[1])
        log.info(f"{widths} units take {miss:.2g} of the allowance")
        return student, miss <= 1

    def counterexamples(self, student: PolicyNetwork) -> Finding | None:
        """Tests it against the user's goal wherever its run looks bad, or the MPC's is known."""
        context, points = self._context, self._mpc.test_set.points
        loop, baseline = context.loop(student), context.baseline
        bad = np.flatnonzero(stays_bad(baseline, loop, monte_carlo(loop, points, baseline.steps)))
        likely_feasible = bad[np.argsort(-context.region.probability(points[bad]), kind="stable")]
        earlier = range(len(points) - len(context.counterexamples), len(points))
        rows = sorted({*likely_feasible[:_MOST_BAD].tolist(), *self._mpc.known, *earlier})
        if (found := retest(loop, self._mpc, rows)) is None:
            return None
        log.info(found.verdict.reason)
        return Finding(
            verdict=found.verdict.model_copy(update={"compared_run": None}),
            violations=found.violations.tolist(),
            bad_share=len(found.points) / len(points),
            solves=0,
            refutation=found.verdict,
            counterexamples=found.points.tolist(),
        )

    def for_later_moves(self, depth: int) -> PolicyNetwork:
        teacher, rng, material = self._teacher, self._rng, self._material
        if len(teacher.sizes) - 2 == depth and teacher.bottleneck is None:
            return teacher
        fresh = imitation.reshaped(teacher, [imitation.WIDTH] * depth, rng)
        recipe = Joint(steps=3 * material.steps)
        return imitation.imitate(fresh, self._demonstrations, material.data.interface, recipe, rng)

    def described(self, student: PolicyNetwork, promising: bool) -> Candidate:
        controller, x = (
            self._context.controller(student),
            self._demonstrations.x[thin(len(self._demonstrations.x), 300)],
        )
        with tempfile.TemporaryDirectory() as folder:
            write_c(generate_c("trial", controller, x, "float"), Path(folder, "controller"))
            try:
                seconds = np.median(timing.run(Path(folder, "controller.c"), "trial", x).seconds)
            except CompilerError:
                seconds = None
        return Candidate(
            widths=student.sizes[1:-1],
            weights=count_weights(controller),
            c_seconds=seconds,
            cost_ratio=self._on_practice(student)[0],
            promising=promising,
        )

    def _labelled(self, points: np.ndarray) -> Demonstrations:
        """The teacher's policies along its own runs, half of them jostled, and at the MPC's."""
        context, rng, teacher = self._context, self._rng, self._teacher
        loop, known, n_x = context.loop(teacher), context.demonstrations, context.mpc.model.n_x
        states, rows = loop.initialize(points), [known.x]
        sizes = 10 ** rng.uniform(-3, -1.7, (len(points), 1)) * rng.integers(
            2, size=(len(points), 1)
        )
        for step in range(context.step(teacher)[0]):
            rows.append(loop.x_star(states[rng.random(len(states)) < 4 / (4 + step)]))
            states = loop.step(states)[0]
            kicks = (
                rng.standard_normal((len(states), n_x)) * context.baseline.evaluator.state_ranges
            )
            if context.mpc.model.reachable:
                kicks = kicks / 8 + 3 * (rng.permutation(points)[:, :n_x] - states[:, :n_x])
            states[:, :n_x] += sizes * kicks
        x, (low, high) = np.vstack(rows), np.quantile(known.x, [0, 1], axis=0)
        x = x[(np.abs(x - (low + high) / 2) <= 0.6 * (high - low)).all(axis=1)]
        policy = apply(teacher.layers, x).reshape(len(x), *known.policy.shape[1:])
        policy = policy.clip(context.mpc.model.low, context.mpc.model.high)
        return Demonstrations(x[:, :0], x, policy, np.full(len(x), np.nan), np.zeros(len(x), bool))

    def _anchored(self, student: PolicyNetwork) -> tuple[PolicyNetwork, float]:
        anchor, best = training_round.anchoring(self._material, self._context), (student, np.inf)
        for each in [anchor(student), student] if anchor else [student]:
            best = min((each, self._miss(each)), best, key=lambda pair: pair[1])
            if not 1 < best[1] < _HOPELESS:
                break
        return best

    def _on_practice(self, student: PolicyNetwork) -> tuple[float, float]:
        """The cost ratio and the worst start's, against the MPC."""
        baseline = self._context.baseline
        own = monte_carlo(self._context.loop(student), baseline.test_set.points, baseline.steps)
        found = compare(baseline, own, baseline.sample.tolist())
        return mean_ratio(found.excess_cost, found.normalizer, baseline.cost_scale.min_normalizer)[
            0
        ], found.ratio.max()

    def _miss(self, student: PolicyNetwork) -> float:
        """How many times the strict goal's allowance it seems to take."""
        context, baseline = self._context, self._context.baseline
        miss = self._on_starts(student, len(self._points) // _GLANCE + 1)
        if miss <= 1:
            miss = self._on_starts(student, len(self._points))
        if miss <= 1:
            mean = self._on_practice(student)[0] - 1
            miss = max(miss, mean / max(baseline.goal.cost_ratio - 1, 1e-9) / 0.8)
        if miss <= 1 and context.robust:
            worse = training_round.trouble_of(student, context) - training_round.trouble_of(
                self._teacher, context
            )
            miss = max(miss, 2 * worse / max(baseline.goal.cost_ratio - 1, 1e-9))
        return float(miss)

    def _on_starts(self, student: PolicyNetwork, count: int) -> float:
        baseline, loop = self._context.baseline, self._context.loop(student)
        own = monte_carlo(loop, self._points[:count], baseline.steps)
        bad = stays_bad(baseline, loop, own).mean()
        excess = (own.cost - self._costs[:count]) / self._divisors[:count]
        miss = (bad > 0) * (2 + 100 * bad)
        # The teacher may beat the MPC, so the MPC is asked about the starts that look worst.
        allowed = self._allowed
        for place, row in enumerate(np.argsort(-excess)[:_ASKED].tolist()):
            if excess[row] + max(self._spent, 0) < allowed / 2 or (miss > 1 and place > 2):
                break
            ideal = self._mpc[row].cost
            above = (own.cost[row] - ideal) / max(
                ideal - self._floor[row], baseline.cost_scale.min_normalizer
            )
            miss = max(miss, (above if np.isfinite(ideal) else excess[row]) / allowed)
        return miss
