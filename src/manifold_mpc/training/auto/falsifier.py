"""One shard of a round's stress test, and the policies that are solved where it finds trouble."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.mpc.solver import MPC, Solution
from manifold_mpc.progress import progress
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.simulation import steady_state
from manifold_mpc.simulation.feasible_region import FeasibleRegion
from manifold_mpc.simulation.feedback_laws import FeedbackLaw
from manifold_mpc.simulation.mpc_rollouts import MPCRollout
from manifold_mpc.simulation.nominal_loop import NominalLoop
from manifold_mpc.simulation.runs import Trajectory
from manifold_mpc.training.auto.records import NEAR, Finding
from manifold_mpc.training.data import relabelling
from manifold_mpc.training.data.demonstrations import AggregatedData, Demonstrations, aggregate
from manifold_mpc.training.data.disturbances import probe_chain
from manifold_mpc.training.data.perturbed_states import solve_perturbed
from manifold_mpc.validation.metrics.verdict import Verdict
from manifold_mpc.validation.nominal.counterexamples import worst_failures
from manifold_mpc.validation.nominal.decision import decide
from manifold_mpc.validation.nominal.falsification import Evidence, falsify, rankings
from manifold_mpc.validation.robust.runs import RobustEvaluator
from manifold_mpc.validation.runs.baseline import MPCBaseline, NoBaseline
from manifold_mpc.validation.runs.monte_carlo import RolloutSummary, extend_rollouts, monte_carlo
from manifold_mpc.validation.runs.test_set import SolvedStates, solve_each, solve_test_set

WIDER = 15  # times as many starts are run without the MPC, to find rare oversteps
_MOST_BAD = 100  # of those, so many of the bad ones are put to the MPC


@dataclass(frozen=True)
class Falsifier:
    mpc: MPC
    loop: NominalLoop
    controller: Controller
    baseline: MPCBaseline
    """With the strict goal."""
    goal: Goal
    region: FeasibleRegion
    rng: np.random.Generator
    robust: tuple[RobustEvaluator, FeedbackLaw] | None = None

    def __call__(
        self,
        starts: int,
        sample: int,
        wide: int,
        budget: int,
        demonstrations: Demonstrations,
        rows: np.ndarray,
        known: np.ndarray,
    ) -> tuple[Finding, AggregatedData]:
        """`rows` are the lessons that this shard may revise. `wide` starts run without the MPC.

        `known` are counterexamples to earlier networks, which are always tested again.
        """
        mpc, model = self.mpc, self.mpc.model
        fresh, (bad, share) = self.region.draw(self.rng, starts), self._bad(wide)
        near_steady_state = demonstrations.near_steady_state(model, fresh[: starts // 10], self.rng)
        points = np.vstack([fresh, bad, near_steady_state, known])
        tried = SolvedStates(points, solve_each(mpc, points), len(fresh))
        surveyed, courses = solve_test_set(
            mpc, tried, sample, self.baseline.steps, always_multistart=False
        )
        try:
            baseline = MPCBaseline(
                mpc, surveyed, self.baseline.steps, self.baseline.goal, always_multistart=False
            )
        except NoBaseline as reason:
            verdict = Verdict(verdict="unknown", reason=str(reason))
            finding = Finding(
                verdict=verdict, violations=[], bad_share=0, solves=len(points), complete=False
            )
            return finding, aggregate(model, tried, courses, SolvedStates(points[:0], [], 0))
        feasible_known = sum(each.solved for each in tried.solutions[len(points) - len(known) :])
        count = len(surveyed.points)
        evidence = falsify(self.loop, baseline, required=range(count - feasible_known, count))
        verdict = decide(self.loop, baseline, evidence).model_copy(update={"compared_run": None})
        hard, repair = surveyed.points[:0], relabelling.Repair({}, 0, 0)
        refutation = self._refutation(baseline, evidence) if verdict.faults else None
        for_chain = budget // 2
        budget //= 1 if refutation or "mean" in verdict.faults else NEAR
        if verdict.verdict == "fail":
            predicted = self.controller(demonstrations.x)
            repair = relabelling.repair(
                mpc, self.loop, demonstrations, predicted, rows, budget // 2, self.rng
            )
            hard = surveyed.points[_worst(baseline, evidence)]
            courses += self._follow(hard, (budget - repair.solves) // 2)
        count = (budget - repair.solves) // 2 * (verdict.verdict == "fail")
        beside = solve_perturbed(mpc, courses, count, self.rng)
        feasible = np.mean([each.solved for each in tried.solutions[len(fresh) :][: len(bad)]] or 0)
        finding = Finding(
            verdict=verdict,
            violations=evidence.comparison.violations.max(axis=0).tolist(),
            bad_share=share * feasible
            + np.mean(evidence.comparison.failed[evidence.in_sample]) / 10,
            solves=len(points)
            + count
            + sum(len(course.solves) for course in courses)
            + repair.solves,
            complete=verdict.verdict == "fail" or not evidence.unchecked.size,
            rechecked=repair.rechecked,
            improved=len(repair.revised),
            refutation=refutation,
            counterexamples=worst_failures(baseline, evidence.comparison).tolist(),
        )
        if self.robust:
            finding, more = probe_chain(
                mpc, *self.robust, finding, self.goal, starts, for_chain, self.rng
            )
            beside = SolvedStates(
                np.vstack([beside.points, more.points]), beside.solutions + more.solutions, 0
            )
        return finding, aggregate(model, tried, courses, beside, hard, repair.revised)

    def _refutation(self, baseline: MPCBaseline, evidence: Evidence) -> Verdict | None:
        """The mean alone refutes nothing: the verdict's own sample is the larger."""
        lenient = copy(baseline)
        lenient.goal = self.goal
        verdict = decide(self.loop, lenient, evidence)
        return verdict if set(verdict.faults) - {"mean"} else None

    def _bad(self, count: int) -> tuple[np.ndarray, float]:
        """Starts whose runs break a limit or do not settle, and their share of all."""
        baseline, points = self.baseline, self.region.draw(self.rng, count)
        if not len(points):
            return points, 0.0
        own = monte_carlo(self.loop, points, baseline.steps)
        bad = looks_bad(baseline, own)
        # Many lie where the MPC is infeasible too. Those that probably do not come first.
        order = np.argsort(-self.region.probability(points[bad]), kind="stable")
        return points[bad][order[:_MOST_BAD]], float(bad.mean())

    def _follow(self, starts: np.ndarray, budget: int) -> list[MPCRollout]:
        """Solves the MPC along the controller's own runs, for as long as they move."""
        mpc, model, steps, courses = self.mpc, self.mpc.model, self.baseline.steps, []
        trace, _ = self.loop.run(self.loop.initialize(starts), steps + model.horizon)
        lengths = steady_state.settling_steps(
            np.nan_to_num(trace.x), 10 * self.baseline.evaluator.relevant_ranges
        )
        for k, start in enumerate(progress(list(starts), "runs solved along")):
            p, length = (
                model.split(start)[1],
                min(lengths[k] + 1, steps, 2 * model.horizon + 10, budget),
            )
            points = [
                start,
                *[model.join(trace.x[k, i + 1], p, trace.u[k, i]) for i in range(length)],
            ]
            solves: list[Solution] = []
            for i, point in enumerate(points[:length]):
                if not np.isfinite(point).all() or (
                    i > 1 and not any(s.solved for s in solves[-2:])
                ):
                    break
                guess = mpc.shifted(solves[-1]) if i else None
                plan = np.nan_to_num(trace.u[k, i : i + model.horizon])
                solves.append(
                    mpc.solve(
                        point, guess or mpc.from_policy(point, plan, warm=False), mpc.multistart(i)
                    )
                )
            if solves:
                run = Trajectory(trace.x[k : k + 1], trace.u[k : k + 1]).with_length(len(solves))
                courses.append(MPCRollout(run, np.array(points[: len(solves)]), solves, False))
            if (budget := budget - len(solves)) <= 0:
                break
        return courses


def looks_bad(baseline: MPCBaseline, own: RolloutSummary) -> np.ndarray:
    """Runs that diverge, break a limit that the MPC mostly keeps, or fail to settle as it does."""
    ideals = [baseline[start] for start in baseline.usable.tolist()]
    kept = np.median([ideal.violations for ideal in ideals], axis=0) <= baseline.tolerance
    settles = np.mean([ideal.settled for ideal in ideals]) > 0.5
    broke = own.violations[:, kept].max(axis=1, initial=0) > baseline.tolerance
    return np.isinf(own.cost) | broke | (settles & (own.motion >= steady_state.SETTLED))


def stays_bad(baseline: MPCBaseline, loop: NominalLoop, own: RolloutSummary) -> np.ndarray:
    """Runs that still look bad when they go on as in a verdict, where a slow one is no fault."""
    suspects = replace(own, moving=own.moving & looks_bad(baseline, own))
    return looks_bad(baseline, extend_rollouts(loop, suspects, baseline.steps))


def _worst(baseline: MPCBaseline, evidence: Evidence) -> np.ndarray:
    """The starts that failed, then those that look as if they would."""
    found, looks = evidence.comparison, rankings(baseline, evidence.rollouts)
    order = np.lexsort((-found.ratio, ~found.failed))[: max(5, int(found.failed.sum()))]
    queues = [found.indices[order][:40], evidence.unchecked[:40], looks[0][:20], looks[1][:20]]
    turns = sorted((place, int(start)) for queue in queues for place, start in enumerate(queue))
    return np.array(list(dict.fromkeys(start for _, start in turns)), int)
