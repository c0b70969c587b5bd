"""What failed solves cost the data, why they failed, and what to do about it."""

from collections import Counter
from collections.abc import Iterable

import pandas as pd

from manifold_mpc.config.problem import Problem

DOMAIN = (
    "Guard the expression, as in sqrt(max(h, 1e-9)), or keep the state away from there with "
    "`bounds`."
)
_REMEDIES = {
    "invalid number": "The best policy leads to where the model or its derivative is not finite, "
    f"such as a sqrt or log of zero. {DOMAIN}",
    "maximum": "The solver ran out of iterations. Raise `solver.max_iterations`, or smooth any "
    "abs, sign, min or max in the model and the cost.",
    "cut off": "The solver ran out of time. Raise `solver.time_limit`, or shorten the `horizon`.",
    "diverging": "The cost seems to have no minimum. Bound the inputs, or penalize them.",
}
_OTHERWISE = (
    "The solver found no optimum. Look for kinks or poles in the model there, or narrow the "
    "`sample` ranges."
)


def explain(statuses: Iterable[str]) -> str:
    """Lists the statuses of failed solves, with the cause and remedy of the commonest."""
    counts = Counter(statuses).most_common(4)
    remedy = next((text for key, text in _REMEDIES.items() if key in counts[0][0]), _OTHERWISE)
    return f"{', '.join(f'{count:,} {status}' for status, count in counts)}. {remedy}"


def share(count: int, total: int) -> str:
    """Writes a count with its total and its percentage."""
    return f"{count:,} of {total:,} ({100 * count / total:.3g}%)"


def trajectory_warnings(table: pd.DataFrame, problem: Problem) -> list[str]:
    """Warns of trajectories that a failed or an infeasible solve interrupted."""
    runs = table["trajectory"].nunique()
    warnings = []
    ends = table.drop_duplicates("trajectory", keep="last")
    failed = table[~table["status"].isin(["solved", "infeasible"])]
    if len(failed):
        hit = failed["trajectory"].nunique()
        lost = ends.index.isin(failed.index).sum()
        what = f"The solve failed at {share(hit, runs)} of the points."
        if table["step"].any():
            what = (
                f"A failed solve interrupted {share(hit, runs)} of the trajectories: {lost:,} "
                f"were cut short, and {hit - lost:,} went on with a fallback input that is not "
                "trained on."
            )
        where = ", ".join(
            f"{name} {failed[name].min():.3g} to {failed[name].max():.3g}"
            for name in problem.point[:8]
        )
        warnings.append(f"{what} Policies are missing within {where}: {explain(failed['status'])}")
    if trapped := ((ends["status"] == "infeasible") & (ends["step"] > 0)).sum():
        warnings.append(
            f"The MPC steered {share(trapped, runs)} of the trajectories to where it is "
            "infeasible, which cut them short. Lengthen the `horizon`, add a constraint on the "
            "last step, or make the constraints `soft`."
        )
    return warnings
