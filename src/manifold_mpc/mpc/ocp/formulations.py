"""The forms in which the solvers take one optimal control problem."""

from functools import cached_property
from pathlib import Path

import casadi as ca

from manifold_mpc.mpc.ocp.program import FUNCTIONS, Program
from manifold_mpc.mpc.ocp.quadratic import Quadratic, recognize
from manifold_mpc.mpc.ocp.transcription import Transcription


class Formulations:
    """Builds each form of a problem when it is first needed, and shares it among the solvers.

    `library` is the file of the compiled derivatives. Without it, CasADi interprets them.
    """

    def __init__(self, nlp: Transcription, library: Path | None = None) -> None:
        self.nlp = nlp
        self.library = library

    @cached_property
    def qp(self) -> Quadratic | None:
        """The problem's matrices, if it is a convex quadratic program."""
        return recognize(self.nlp)

    @cached_property
    def program(self) -> Program:
        """The symbolic cost and constraints over the whole horizon."""
        return Program(self.nlp)

    @cached_property
    def functions(self) -> dict[str, ca.Function]:
        """The cost, the constraints and their derivatives, under the names in `FUNCTIONS`."""
        if self.library:
            return {name: ca.external(name, str(self.library)) for name in FUNCTIONS}
        return self.program.functions()
