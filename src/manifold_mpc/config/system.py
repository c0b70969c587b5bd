"""A system: its MPC problem, and how it is measured, sampled and tested."""

from typing import Any, Self

from pydantic import Field, ModelWrapValidatorHandler, PrivateAttr, model_validator

from manifold_mpc.config import consistency
from manifold_mpc.config.base import LargeCount, Name
from manifold_mpc.config.evaluation import Bifurcation, ClosedLoop, Goal, Scenario, Stress
from manifold_mpc.config.logs import Logs
from manifold_mpc.config.output_feedback import OutputFeedbackSettings
from manifold_mpc.config.problem import Problem
from manifold_mpc.config.sampling import Choice, Parametrization, Sampling, Seen, history_of
from manifold_mpc.config.variables import Reference


class System(Logs, OutputFeedbackSettings, Problem):
    parametrizations: dict[Name, Parametrization] = {}
    """Lists of variables, histories, or choices of sensors. Default: `alpha`, the states."""
    policy_steps: LargeCount | None = None
    """Moves that enter the embedding's metric. Default: 2 dim(x*) + 1."""
    sampling: Sampling = Field(default_factory=Sampling)
    """Where policies are solved."""
    closed_loop: ClosedLoop = Field(default_factory=ClosedLoop)
    """The runs that every controller is scored on."""
    goal: Goal = Field(default_factory=Goal)
    """What a controller must achieve to pass."""
    stress: Stress = Field(default_factory=Stress)
    """How much evidence a verdict rests on."""
    scenarios: dict[Name, Scenario] = {}
    """Runs with set-point changes, for the figures."""
    bifurcation: Bifurcation | None = None
    """Draws the steady states against one input."""

    _written: dict[str, Any] = PrivateAttr({})
    """The matrices of `linear` as they were written, with the names of constants still in them."""

    @model_validator(mode="wrap")
    @classmethod
    def _keeping_matrices(cls, data: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        system = handler(data)
        if system.uncertain and isinstance(data, dict) and isinstance(data.get("linear"), dict):
            system._written = data["linear"]
        return system

    @model_validator(mode="wrap")
    @classmethod
    def _consecutive_for_history(cls, data: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        """A history is built from consecutive rows of `data`, unless the user rules that out."""
        system = handler(data)
        needed = system.data and any(map(history_of, system.views.values()))
        if needed and system.consecutive is None:
            return system.model_copy(update={"consecutive": True})
        return system

    @property
    def needs_robust_validation(self) -> bool:
        """Sensors that are chosen for their noise are judged with it."""
        choices = [view for view in self.parametrizations.values() if isinstance(view, Choice)]
        noisy = self.has_model and any(any(view.levels.values()) for view in choices)
        return noisy or super().needs_robust_validation

    @property
    def output_feedback(self) -> OutputFeedbackSettings:
        return OutputFeedbackSettings.model_construct(
            **{name: getattr(self, name) for name in OutputFeedbackSettings.model_fields}
        )

    def true_plant(self) -> Problem:
        """The problem with its `uncertain` constants as the last parameters."""
        problem = self.problem(*self.sensors)
        drawn = {name: Reference(sample=each) for name, each in self.uncertain.items()}
        update: dict[str, Any] = {
            "define": {name: text for name, text in self.define.items() if name not in drawn},
            "parameters": self.parameters | drawn,
        }
        if self._written and self.linear and self.cost:
            form = "ode" if self.linear.continuous else "next"
            cost = self.cost.model_copy(update={"terminal": self.cost.terminal_expression})
            update |= {"linear": None, form: self._as_equations(), "cost": cost}
        return problem.model_copy(update=update).trimmed(*self.sensors)

    def _as_equations(self) -> dict[str, str]:
        terms: dict[str, list[str]] = {name: [] for name in self.states}
        sections = [[*self.states], [*self.inputs], [*self.parameters], [*self.references]]
        for key, names in zip("ABEF", sections, strict=True):
            if (matrix := self._written.get(key)) is not None:
                rows = matrix if isinstance(matrix, list) else [[matrix]]
                for state, row in zip(self.states, rows, strict=True):
                    terms[state] += [f"({a}) * {b}" for a, b in zip(row, names, strict=True) if a]
        return {name: " + ".join(parts) or "0" for name, parts in terms.items()}

    @property
    def views(self) -> dict[str, Seen]:
        return self.parametrizations or {"alpha": list(self.states)}

    def problem(self, *also: str) -> Problem:
        """Only what the MPC problem, and the definitions named in `also`, depend on."""
        fields = {name: getattr(self, name) for name in Problem.model_fields}
        return Problem.model_construct(**fields).trimmed(*also)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        consistency.check(self)
        return self
