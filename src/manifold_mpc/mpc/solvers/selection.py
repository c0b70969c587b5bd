"""Choosing the solver for a problem. The choice depends on the problem alone, never on timing."""

from manifold_mpc.mpc.ocp.formulations import Formulations
from manifold_mpc.mpc.solvers.base import Solver
from manifold_mpc.mpc.solvers.bonmin import Bonmin
from manifold_mpc.mpc.solvers.daqp import Daqp
from manifold_mpc.mpc.solvers.enumeration import Enumeration
from manifold_mpc.mpc.solvers.fatrop import Fatrop
from manifold_mpc.mpc.solvers.ipopt import Ipopt
from manifold_mpc.mpc.solvers.miqp import Miqp
from manifold_mpc.mpc.solvers.sqp import Sqp

# In the order of preference. The first three suit only a problem with discrete inputs.
SOLVERS: tuple[type[Solver], ...] = (Enumeration, Miqp, Bonmin, Daqp, Fatrop, Sqp, Ipopt)


def select_solver(formulations: Formulations) -> type[Solver]:
    """Returns the solver that the config names or, for `auto`, the first that suits the problem."""
    name = formulations.nlp.model.problem.solver.name
    if name == "auto":
        return next(solver for solver in SOLVERS if solver.suits(formulations))
    return next(solver for solver in SOLVERS if solver.name == name)
