"""Solving a random sample of the policies again with IPOPT, and comparing the results.

IPOPT starts from a cold guess, so it knows nothing of the stored policy. Where it ends elsewhere,
further solves near the stored policy tell an error from a tie or from another local optimum.
Both solvers work on the same discretized problem, which `discretization` checks.

IPOPT cannot choose discrete inputs. It solves with those fixed at the stored values, and again with
single ones changed, of which none may cost less.
"""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np
import pandas as pd

from manifold_mpc.files import Record
from manifold_mpc.mpc.ocp.solution import Guess, Outcome
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.mpc.solvers.ipopt import Ipopt
from manifold_mpc.mpc.solvers.watchdog import CutOff, Watchdog
from manifold_mpc.policies.table import input_sequences

# The sample's size follows the number of policies and not the clock, so that runs are repeatable.
_POLICIES_PER_SAMPLE = 200
_POLICIES_PER_SAMPLE_LARGE = 1000  # on a large plant, IPOPT is much slower than the SQP
_MIN_SAMPLE, _MAX_SAMPLE = 3, 30

_COST_TOLERANCE = 1e-5  # relative, at the default `solver.tolerance`
# Distances between control inputs, in half-ranges.
_SAME_INPUT = 2e-3
_ROUNDING = 1e-4  # leaves IPOPT an interior when it evaluates a given policy
_NEIGHBOURHOOD = 0.02  # a local optimum has no better policy this close
_DISCRETE_CHANGES = 4  # that are tried on each policy, from its first step on


class Finding(StrEnum):
    """What IPOPT says about one stored policy."""

    AGREES = "agrees"
    """It finds the same cost and the same first input."""
    TIE = "tie"
    """It finds another first input at the same cost, so the optimum is not unique."""
    WORSE_OPTIMUM = "worse_optimum"
    """It confirms the policy as a local optimum, and finds a worse one or none by itself."""
    BETTER_OPTIMUM = "better_optimum"
    """It confirms the policy as a local optimum, but finds a better one."""
    ERROR = "error"
    """The policy is infeasible, does not have its stated cost, or is no local optimum."""
    INCONCLUSIVE = "inconclusive"
    """IPOPT failed."""


@dataclass(frozen=True)
class Comparison:
    """The result for one policy. The differences are None if IPOPT failed from its cold guess."""

    finding: Finding
    cost_difference: float | None
    """The stored cost less IPOPT's, relative to IPOPT's or, if that is larger, a typical cost."""
    input_difference: float | None
    """The largest difference in the first control input, as a share of its range."""


def cross_check(table: pd.DataFrame, mpc: MPC, rng: np.random.Generator) -> Record:
    """Compares a random sample of the solved rows with IPOPT's solutions, and returns a record."""
    problem = mpc.model.problem
    solved = table[table["status"] == "solved"]
    per_sample = _POLICIES_PER_SAMPLE_LARGE if mpc.model.is_large else _POLICIES_PER_SAMPLE
    size = min(max(len(solved) // per_sample, _MIN_SAMPLE), _MAX_SAMPLE, len(solved))
    sample = solved.iloc[np.sort(rng.choice(len(solved), size, replace=False))]
    points = sample[problem.point].to_numpy(float)
    checker = _Checker(mpc)
    try:
        rows = zip(points, input_sequences(sample, problem), sample["cost"], strict=True)
        comparisons = [checker.compare(*row) for row in rows]
    finally:
        checker.close()
    findings = [each.finding for each in comparisons]
    # The distance to another optimum says nothing about accuracy.
    compared = [each for each in comparisons if each.finding in (Finding.AGREES, Finding.ERROR)]
    costs = [abs(each.cost_difference) for each in compared if each.cost_difference is not None]
    inputs = [each.input_difference for each in compared if each.input_difference is not None]
    return {
        "solver": mpc.solver.label,
        "proven": mpc.solver.proves_optimum if mpc.model.values else None,
        "policies": len(solved),
        "sampled": size,
        "findings": {finding.value: findings.count(finding) for finding in Finding},
        "max_cost_difference": max(costs, default=None),
        "max_input_difference": max(inputs, default=None),
        "samples": [
            {"trajectory": int(trajectory), "step": int(step), **vars(comparison)}
            for trajectory, step, comparison in zip(
                sample["trajectory"], sample["step"], comparisons, strict=True
            )
        ],
    }


def cross_check_warnings(record: Record) -> list[str]:
    """Returns a warning for each kind of disagreement in a record of `cross_check`."""

    def found(finding: Finding) -> list[Record]:
        return [each for each in record["samples"] if each["finding"] == finding]

    def where(rows: list[Record]) -> str:
        return (
            f"{len(rows)} of the {record['sampled']} policies that it solved again, for example "
            f"at trajectory {rows[0]['trajectory']}, step {rows[0]['step']} of policies.csv"
        )

    warnings, is_discrete = [], record.get("proven") is not None
    if errors := found(Finding.ERROR):
        remedy = (
            "Lower `solver.tolerance`, or smooth any abs, sign, min or max in the model."
            if record["solver"] == Ipopt.label
            else "Set `solver.name: ipopt`, or lower `solver.tolerance`."
        )
        if is_discrete:
            remedy = "Bring the sizes of the cost's terms closer together."
        warnings.append(
            f"IPOPT disagrees with {where(errors)}. Such a policy violates a constraint, does not "
            f"have its stated cost, or is not a local optimum. {remedy}"
        )
    if better := found(Finding.BETTER_OPTIMUM):
        warnings.append(
            f"IPOPT found a better local optimum for {where(better)}. The controller is trained "
            "on some policies that are not the best. "
            + ("Shorten the `horizon`." if is_discrete else "Raise `solver.starts`.")
        )
    inconclusive = found(Finding.INCONCLUSIVE)
    if differing := [row for row in inconclusive if row["cost_difference"] is not None]:
        warnings.append(
            f"IPOPT found another solution for {where(differing)}, and could not confirm the "
            "stored policy as a local optimum."
        )
    elif record["sampled"] and len(inconclusive) == record["sampled"]:
        warnings.append(
            f"IPOPT failed on all {record['sampled']} policies that it was to solve again, so no "
            "second solver has confirmed them."
        )
    return warnings


class _Checker:
    """Compares stored policies with the solutions of an IPOPT instance of its own."""

    def __init__(self, mpc: MPC) -> None:
        settings = mpc.model.problem.solver
        self._mpc = mpc
        self._tolerance = max(_COST_TOLERANCE, 100 * settings.tolerance)
        self._watchdog = Watchdog(Ipopt(mpc.formulations).solve_near, settings.time_limit)
        self._was_cut_off = False

    def close(self) -> None:
        self._watchdog.close()

    def compare(self, point: np.ndarray, policy: np.ndarray, cost: float) -> Comparison:
        """Compares one stored policy, and its stored cost, with IPOPT's solution at the point."""
        mpc = self._mpc
        cost = cost / mpc.scaling.cost
        if mpc.model.values:
            return self._compare_discrete(point, policy, cost)
        cold = self._solve(point, mpc.cold_guess(point), radius=np.inf)
        if not cold.optimum:
            fault = self._fault(point, policy, cost)
            return Comparison(fault or Finding.WORSE_OPTIMUM, None, None)
        excess = self._excess(cost, over=cold.cost)
        distances = np.abs(policy - mpc.nlp.unpack(cold.optimum.w)[1]) / mpc.scaling.u_scale
        same_cost = abs(excess) <= self._tolerance
        if same_cost and distances.max() <= _SAME_INPUT:
            finding = Finding.AGREES
        elif fault := self._fault(point, policy, cost):
            finding = fault
        elif same_cost:
            finding = Finding.AGREES if distances[0].max() <= _SAME_INPUT else Finding.TIE
        elif excess < 0:
            finding = Finding.WORSE_OPTIMUM
        else:  # a convex problem has no second local optimum
            finding = Finding.ERROR if mpc.formulations.qp else Finding.BETTER_OPTIMUM
        return Comparison(finding, excess, float(distances[0].max() / 2))

    def _compare_discrete(self, point: np.ndarray, policy: np.ndarray, cost: float) -> Comparison:
        """Compares a policy and its scaled cost with IPOPT's for the same and for nearby values."""
        mpc, values = self._mpc, self._mpc.model.values or []
        radius = np.tile([0 if allowed else np.inf for allowed in values], len(policy))
        same = self._solve(point, mpc.from_policy(point, policy, warm=False), radius)
        if not same.optimum:
            is_error = same.status == "infeasible"
            return Comparison(Finding.ERROR if is_error else Finding.INCONCLUSIVE, None, None)
        excess = self._excess(cost, over=same.cost)
        distances = np.abs(policy - mpc.nlp.unpack(same.optimum.w)[1]) / mpc.scaling.u_scale
        changes = [
            (step, i, value)
            for step in range(len(policy))
            for i, allowed in enumerate(values)
            for value in allowed or ()
            if value != policy[step, i]
        ]
        least = same.cost
        for step, i, value in changes[:_DISCRETE_CHANGES]:
            changed = policy.copy()
            changed[step, i] = value
            other = self._solve(point, mpc.from_policy(point, changed, warm=False), radius)
            least = np.fmin(least, other.cost)
        finding = Finding.AGREES
        if self._excess(cost, over=least) > self._tolerance:
            finding = Finding.ERROR if mpc.solver.proves_optimum else Finding.BETTER_OPTIMUM
        elif excess < -self._tolerance:
            finding = Finding.ERROR if mpc.solver.proves_optimum else Finding.WORSE_OPTIMUM
        return Comparison(finding, excess, float(distances[0].max() / 2))

    def _fault(self, point: np.ndarray, policy: np.ndarray, cost: float) -> Finding | None:
        """Returns None if the policy is feasible, has this cost, and is a local optimum."""
        mpc = self._mpc
        guess = mpc.from_policy(point, policy, warm=False)
        evaluated = self._solve(point, guess, radius=_ROUNDING)
        if not evaluated.optimum:
            return Finding.ERROR if evaluated.status == "infeasible" else Finding.INCONCLUSIVE
        if not abs(self._excess(cost, over=evaluated.cost)) <= self._tolerance:
            return Finding.ERROR
        beside = guess.w.copy()  # from the policy itself, IPOPT would stay on a saddle point
        beside[mpc.nlp.inputs] += _NEIGHBOURHOOD / 4
        nearby = self._solve(point, Guess(beside), radius=_NEIGHBOURHOOD)
        if not nearby.optimum:
            return Finding.INCONCLUSIVE
        return Finding.ERROR if self._excess(cost, over=nearby.cost) > self._tolerance else None

    def _solve(self, point: np.ndarray, guess: Guess, radius: float | np.ndarray) -> Outcome:
        if not self._was_cut_off:  # the check may use up the time limit only once
            try:
                return self._watchdog(self._mpc.nlp.parameter(point), guess, radius)
            except CutOff:
                self._was_cut_off = True
        return Outcome("cut off")

    @staticmethod
    def _excess(cost: float, over: float) -> float:
        """Returns the relative difference of two scaled costs, for which 1 is a typical size."""
        return float((cost - over) / max(abs(over), 1.0))
