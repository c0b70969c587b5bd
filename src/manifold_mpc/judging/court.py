"""All that it takes to judge a controller of one parametrization."""

from dataclasses import dataclass

import numpy as np

from manifold_mpc.config.evaluation import Goal
from manifold_mpc.features.view import View
from manifold_mpc.judging.reference import NoReference, Reference
from manifold_mpc.judging.search import search
from manifold_mpc.judging.survey import Survey
from manifold_mpc.judging.trial import decide
from manifold_mpc.judging.verdict import Verdict
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.simulation.explicit import Loop
from manifold_mpc.simulation.runs import Law


@dataclass(frozen=True)
class Court:
    mpc: MPC
    view: View
    survey: Survey
    goal: Goal
    steps: int

    def hear(self, controller: Law, interface: Interface) -> tuple[Verdict, np.ndarray]:
        """The verdict, and rows of x* from the runs behind it, to check the C code on."""
        try:
            reference = Reference(self.mpc, self.survey, self.steps, self.goal)
        except NoReference as reason:
            nothing = np.empty((0, len(interface.variables)))
            return Verdict(verdict="unknown", reason=str(reason)), nothing
        loop = Loop(reference.accountant, controller, self.view, interface.region)
        evidence = search(loop, reference)
        starts = evidence.found.starts[-100:]
        states = [loop.begin(self.survey.points[starts])]
        for _ in range(4):
            states.append(loop.run(states[-1], len(states))[1])
        visited = loop.seen(np.vstack([*states, evidence.own.end[starts]]))
        return decide(loop, reference, evidence), visited[(np.abs(visited) < 1e30).all(axis=1)]
