"""A system: its MPC problem, and how it is measured, sampled and tested."""

from typing import Any, Self

from pydantic import Field, ModelWrapValidatorHandler, PrivateAttr, model_validator

from manifold_mpc.config.base import LargeCount, Name
from manifold_mpc.config.consistency import check_problem, require_distinct, require_known
from manifold_mpc.config.evaluation import Bifurcation, ClosedLoop, Goal, Scenario, Stress
from manifold_mpc.config.language.expressions import names_in, reachable
from manifold_mpc.config.language.written import Written
from manifold_mpc.config.logs import Logs
from manifold_mpc.config.output_feedback import OutputFeedbackSettings
from manifold_mpc.config.problem import Problem
from manifold_mpc.config.sampling import (
    Choice,
    History,
    Parametrization,
    Sampling,
    Seen,
    history_of,
    observed,
)
from manifold_mpc.config.variables import Reference
from manifold_mpc.errors import ConfigError

MAX_POLICIES = 5_000_000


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

    _written: Written = PrivateAttr(Written())

    @model_validator(mode="wrap")
    @classmethod
    def _keeping_names(cls, data: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        system: Self = handler(data)
        if isinstance(data, dict):
            system._written = Written(data)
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

    @model_validator(mode="wrap")
    @classmethod
    def _within_duration(cls, data: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        """Simulations last as long as a batch, unless the user has made them shorter."""
        system = handler(data)
        if not (steps := system.duration):
            return system
        if "steps" in system.closed_loop.model_fields_set:
            steps = min(steps, system.closed_loop.steps)
        closed_loop = system.closed_loop.model_copy(update={"steps": steps})
        return system.model_copy(update={"closed_loop": closed_loop})

    @property
    def needs_robust_validation(self) -> bool:
        """Whether the verdict must cover the true plant, and not only the noise-free model."""
        choices = [view for view in self.parametrizations.values() if isinstance(view, Choice)]
        reasons = [
            any(any(view.levels.values()) for view in choices),
            self.closed_loop.declares_noise and self.has_hard_constraints,
            self.closed_loop.warm_up,
        ]
        return (self.has_model and any(reasons)) or super().needs_robust_validation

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
        # The tunable constants are among these, so that the uncertain ones come after them.
        known = {name: each for name, each in self.signals.items() if name not in self.references}
        update: dict[str, Any] = {
            "define": {name: text for name, text in self.define.items() if name not in drawn},
            "parameters": known | drawn if drawn else self.parameters,
        }
        if self.uncertain and isinstance(self._written.keys.get("linear"), dict) and self.cost:
            form = "ode" if self.is_continuous else "next"
            cost = self.cost.model_copy(update={"terminal": self.cost.terminal_expression})
            update |= {"linear": None, form: self._as_equations(), "cost": cost}
        return problem.model_copy(update=update).trimmed(*self.sensors)

    def _as_equations(self) -> dict[str, str]:
        terms: dict[str, list[str]] = {name: [] for name in self.states}
        sections = [[*self.states], [*self.inputs], [*self.parameters], [*self.references]]
        for key, names in zip("ABEF", sections, strict=True):
            if (matrix := self._written.keys["linear"].get(key)) is not None:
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

    def for_validation(self) -> dict[str, Any]:
        """Returns the keys that a verdict depends on, as a config that keeps its constants."""
        keys = {*Problem.model_fields, *OutputFeedbackSettings.model_fields, "goal", "stress"}
        dumped = self.model_dump(mode="json", include=keys - {"define"})
        dumped["closed_loop"] = self.closed_loop.model_dump(mode="json", exclude={"starts"})
        restored = self._written.restored(dumped, self.define)
        return restored | {"define": self.problem().define | restored["define"]}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_problem(self)
        if self.has_model:
            _check_sampling(self)
        elif self.data is None:
            raise ConfigError(
                (), "give a model (`ode`, `next` or `linear`), or policies as `data`."
            )
        _check_parametrizations(self)
        _check_simulations(self)
        _check_output_feedback(self)
        _check_tunable(self)
        _check_initial_states(self)
        return self


def _check_sampling(system: System) -> None:
    count = sum(system.sampling.starts(len(system.point)).values()) * system.sampling.length
    if system.data is None and count > MAX_POLICIES:
        raise ConfigError(
            ("sampling",),
            f"this asks for more than the limit of {MAX_POLICIES:,} policies. "
            "Use fewer trajectories or a coarser grid.",
        )


def _check_parametrizations(system: System) -> None:
    for name, view in system.parametrizations.items():
        key = ("parametrizations", name)
        require_distinct(key, observed(view))
        if isinstance(view, Choice):
            noise = view.noise if isinstance(view.noise, dict) else {}
            require_known((*key, "noise"), "candidate", noise, view.candidates)
            require_known((*key, "price"), "candidate", view.price, view.candidates)
            if system.estimates:
                raise ConfigError(
                    key,
                    "a choice of sensors cannot be combined with an estimator, which would "
                    "replace the measurements by estimates. Remove `sensors` and `estimate`.",
                )
        if isinstance(view, History):
            require_known((*key, "noise"), "measurement", view.noise, view.measure)
            if system.data is None and system.sampling.length <= view.history:
                raise ConfigError(
                    key,
                    f"this history needs trajectories of more than {view.history} steps under "
                    "`sampling`.",
                )


def _check_simulations(system: System) -> None:
    if system.duration and not system.has_model:
        raise ConfigError(("duration",), "this key needs a model: give `ode`, `next` or `linear`.")
    if system.duration and system.duration <= system.set_point_changes:
        raise ConfigError(("duration",), "a batch needs more samples than `set_point_changes`.")
    if isinstance(system.closed_loop.noise, dict):
        require_known(("closed_loop", "noise"), "state", system.closed_loop.noise, system.states)
    if system.bifurcation:
        require_known(("bifurcation", "input"), "input", [system.bifurcation.input], system.inputs)
    for name, scenario in system.scenarios.items():
        require_known(("scenarios", name, "track"), "reference", scenario.track, system.signals)
        for part, needed, optional in (
            ("start", system.states, system.past_inputs),
            ("references", system.references | system.parameters, system.tunable),
        ):
            key, found = ("scenarios", name, part), getattr(scenario, part)
            require_known(key, "name", found, [*needed, *optional])
            if missing := [each for each in needed if each not in found]:
                raise ConfigError(key, f"add a value for {', '.join(missing)}.")


def _check_output_feedback(system: System) -> None:
    for key in OutputFeedbackSettings.model_fields:
        if getattr(system, key) and not system.has_model:
            raise ConfigError((key,), "this key needs a model: give `ode`, `next` or `linear`.")
    for name in system.estimate:
        if name in system.define:
            raise ConfigError(
                ("estimate",), f"move {name} from `define` to `parameters`, with a `sample` range."
            )
        require_known(("estimate",), "parameter", [name], system.parameters)
        if system.parameters[name].preview:
            raise ConfigError(("estimate",), f"{name} has a `preview`, so it is known. Keep one.")
    for name in system.uncertain:
        require_known(("uncertain", name), "constant under `define`", [name], system.define)
    if system.set_point_changes and not system.references:
        raise ConfigError(("set_point_changes",), "there are no `references` to change.")


def _check_tunable(system: System) -> None:
    if system.tunable and not system.has_model:
        raise ConfigError(("tunable",), "this key needs a model: give `ode`, `next` or `linear`.")
    texts = [*system.tunable, *[number.text for number in system.tuned_numbers.values()]]
    used = reachable(set().union(*map(names_in, texts)), system.define)
    for name in sorted(used & system.uncertain.keys()):
        raise ConfigError(
            ("uncertain", name),
            "the controller must know its `tunable` constants, bounds and weights, and one of "
            "them depends on this constant. Give it a constant of its own.",
        )
    for label, scenario in system.scenarios.items():
        for name, (low, high) in system.tunable.items():
            if not all(low <= value <= high for value in scenario.references.get(name, ())):
                raise ConfigError(
                    ("scenarios", label, "references", name),
                    f"a value is outside the `tunable` range, [{low:g}, {high:g}].",
                )


def _check_initial_states(system: System) -> None:
    if not (starts := system.starts):
        return
    if not system.has_model:
        raise ConfigError(("starts",), "this key needs a model: give `ode`, `next` or `linear`.")
    if system.sampling.grid:
        raise ConfigError(
            ("sampling", "grid"),
            "a grid fills the box of the `sample` ranges, so it cannot be combined with "
            "`starts`. Remove one of the two.",
        )
    require_known(("starts", "states"), "state", starts.states, system.states)
    logged = [name for name in system.point if name not in system.tunable]
    require_known(("starts", "columns"), "name", starts.columns, logged)
    for name in starts.variables.keys() & {*system.point, *system.inputs, *system.define}:
        raise ConfigError(("starts", "variables", name), "this name is taken. Rename it.")
    for name, entry in system.inputs.items():
        if starts.warm_up and entry.usual is None:
            raise ConfigError(("inputs", name), "a `warm_up` needs two bounds or `sample` here.")
