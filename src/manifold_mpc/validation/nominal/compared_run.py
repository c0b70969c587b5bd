"""The run that shows a fail, ready to be drawn."""

import numpy as np

from manifold_mpc.model.constraints import bound_of, name_of
from manifold_mpc.simulation.costs import Accountant
from manifold_mpc.simulation.nominal_loop import Loop
from manifold_mpc.simulation.runs import Trace
from manifold_mpc.validation.metrics.verdict import Run, Witness
from manifold_mpc.validation.runs.baseline import Reference
from manifold_mpc.validation.runs.comparison import Comparison
from manifold_mpc.validation.runs.monte_carlo import Outcomes


def pair(accountant: Accountant, own: Trace, ideal: Trace) -> Witness:
    problem = accountant.model.problem
    apart = np.abs(accountant.model.apart(own.x, ideal.x))[0] / accountant.watched
    return Witness(
        own=Run(x=own.x[0].tolist(), u=own.u[0].tolist()),
        mpc=Run(x=ideal.x[0].tolist(), u=ideal.u[0].tolist()),
        state=int(np.nan_to_num(apart).max(axis=0)[: len(problem.states)].argmax()),
        bounds=[each.bounds for each in (problem.all_states | problem.inputs).values()],
    )


def witness(
    loop: Loop, reference: Reference, outcomes: Outcomes, found: Comparison, row: int, fault: str
) -> Witness:
    accountant, start = reference.accountant, int(found.starts[row])
    steps = int(outcomes.steps[start])
    own, _ = loop.run(loop.begin(reference.survey.points[start][None]), steps)
    ideal = reference.lasting(start, steps).trace.lasting(steps)
    shown = pair(accountant, own, ideal)
    if fault != "overstep":
        return shown
    index = int(found.oversteps[row].argmax())
    return with_limit(shown, accountant, index, np.tile(reference.p[start], (steps, 1)))


def with_limit(shown: Witness, accountant: Accountant, index: int, p: np.ndarray) -> Witness:
    """`p` has the references of each step."""
    model, limit = accountant.model, accountant.model.rows[index]
    if bound_of(model, limit) is not None:
        state = list(model.problem.states).index(str(limit.key[1]))
        shown = shown.model_copy(update={"state": state})

    def excess(run: Run) -> list[float]:
        x, u = np.array(run.x), np.array(run.u)
        return (accountant.excess(x[:-1], u, p, x[1:]) / accountant.sizes)[:, index].tolist()

    update = {"limit": name_of(model, limit), "excess": (excess(shown.own), excess(shown.mpc))}
    return shown.model_copy(update=update)
