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
    """A plant with its MPC problem, and the settings for sampling, measuring and validating it."""

    parametrizations: dict[Name, Parametrization] = {}
    """The choices of the controller's argument x*, by name. Each is a list of variables, a history
    of measurements or a choice of sensors. The default is `alpha`, which lists the states.
    """
    policy_steps: LargeCount | None = None
    """The number of steps of each policy that the embedding compares. The default is 2 dim(x*) + 1.
    """
    sampling: Sampling = Field(default_factory=Sampling)
    """The states at which the MPC is solved to produce training and test data."""
    closed_loop: ClosedLoop = Field(default_factory=ClosedLoop)
    """The closed-loop simulations on which all controllers are compared."""
    goal: Goal = Field(default_factory=Goal)
    """The requirements that a controller must meet to pass."""
    stress: Stress = Field(default_factory=Stress)
    """The sample sizes of the Monte Carlo validation."""
    scenarios: dict[Name, Scenario] = {}
    """Simulations with set-point changes that the report plots, by name."""
    bifurcation: Bifurcation | None = None
    """Adds a diagram of the steady states against one input to the report."""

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
        """Whether the verdict must cover output feedback, as for a choice of noisy sensors."""
        choices = [view for view in self.parametrizations.values() if isinstance(view, Choice)]
        noisy = self.has_model and any(any(view.levels.values()) for view in choices)
        return noisy or super().needs_robust_validation

    @property
    def output_feedback(self) -> OutputFeedbackSettings:
        """The keys that describe sensors and model mismatch, without the rest of the system."""
        return OutputFeedbackSettings.model_construct(
            **{name: getattr(self, name) for name in OutputFeedbackSettings.model_fields}
        )

    def true_plant(self) -> Problem:
        """Returns the problem with its `uncertain` constants turned into its last parameters."""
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
        """The parametrizations, or the default one if none is given."""
        return self.parametrizations or {"alpha": list(self.states)}

    def problem(self, *also: str) -> Problem:
        """Returns only the MPC problem, with the definitions that it and the names `also` need."""
        fields = {name: getattr(self, name) for name in Problem.model_fields}
        return Problem.model_construct(**fields).trimmed(*also)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        consistency.check(self)
        return self
