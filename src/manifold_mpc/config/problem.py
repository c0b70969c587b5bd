"""The part of a system that defines its MPC problem."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    ModelWrapValidatorHandler,
    Tag,
    field_validator,
    model_validator,
)

from manifold_mpc.config.base import (
    Count,
    Expression,
    Limit,
    Matrix,
    Name,
    Positive,
    Section,
    TunableMatrix,
    TunableRange,
)
from manifold_mpc.config.language import constants, expressions, indexing, size
from manifold_mpc.config.language.tunable import TunableConstants, Tuned
from manifold_mpc.config.sampling import Starts
from manifold_mpc.config.solver import Integrator, Solver
from manifold_mpc.config.tables import Tables, check_fixed
from manifold_mpc.config.variables import (
    MAX_DELAY,
    BackOff,
    Carried,
    Input,
    Reference,
    State,
    ahead,
    earlier,
    listed,
    split_earlier,
)
from manifold_mpc.errors import ConfigError, Key


class Linear(Section):
    """A linear model, A x + B u + E d + F r, with the parameters d and the references r."""

    A: Matrix
    """The state matrix of the model A x + B u + E d + F r, in which d holds the parameters and r
    the references.
    """
    B: Matrix
    """The input matrix, with a row for each state and a column for each input."""
    E: Matrix | None = None
    """The matrix of the parameters, such as measured disturbances. It has a row for each state and
    a column for each parameter.
    """
    F: Matrix | None = None
    """The matrix of the references, with a row for each state and a column for each reference."""
    continuous: bool | None = None
    """If `true`, the model gives dx/dt and is discretized with the sampling time `dt`. Otherwise it
    gives the next state.
    """


Terminal = Annotated[
    Annotated[TunableMatrix, Tag("a matrix")] | Annotated[Expression, Tag("an expression")],
    Discriminator(lambda value: "a matrix" if isinstance(value, list) else "an expression"),
]


Equations = Annotated[
    Annotated[dict[Name, Expression], Tag("a mapping")] | Annotated[str, Tag("a file")],
    Discriminator(lambda value: "a file" if isinstance(value, str) else "a mapping"),
]


# A list has become its elements by the time of validation, so only the schema knows of lists.
Definition = Annotated[
    Expression,
    BeforeValidator(
        lambda value: value,
        json_schema_input_type=str | float | list[str | float] | list[list[str | float]],
    ),
]


class Cost(Section):
    """The objective that the MPC minimizes over its horizon of N steps."""

    stage: Expression | None = None
    """The stage cost, an expression that is summed over the steps 0 to N-1."""
    Q: TunableMatrix | None = None
    """A weight matrix that adds x'Qx to the stage cost."""
    R: TunableMatrix | None = None
    """A weight matrix that adds u'Ru to the stage cost."""
    terminal: Terminal | None = None
    """The terminal cost at step N. It is an expression, a matrix P that gives x'Px, or `lyapunov`
    or `riccati`, which compute P for a linear model.
    """

    @property
    def terminal_expression(self) -> str | None:
        """The terminal cost, if it is written as an expression."""
        named = self.terminal in ("lyapunov", "riccati")
        return self.terminal if isinstance(self.terminal, str) and not named else None


class Constraint(Section):
    """A constraint on the states and inputs along the horizon."""

    expression: str
    """A comparison with `<=`, `>=` or `==`, or a chain of them such as `0 <= h <= 2`."""
    steps: Literal["all", "first", "last"] = "all"
    """The steps at which the constraint applies. They are chosen from 0 to N-1 if the expression
    contains an input, and from 1 to N otherwise.
    """
    soft: Limit = None
    """Makes the constraint soft. The value is the slack penalty, a cost per unit of violation and
    per step.
    """
    back_off: BackOff | None = None
    """The constraint back-off, in the expression's units: the MPC and the controller keep this far
    inside each limit, while violations are measured from the limit itself. A list gives one for
    each comparison of a chain. By default `auto` chooses it, and 0 rules it out.
    """
    between_samples: bool = False
    """If `true`, the constraint also applies between the samples, while the input is held. This
    needs a model in continuous time.
    """

    @field_validator("expression")
    @classmethod
    def _parses(cls, text: str) -> str:
        for part in expressions.parse_constraint(text):
            constants.check_functions(part.excess)
        return text


def _constraints(value: Any) -> Any:
    """A constraint may be plain text, and a single one needs no list."""
    if isinstance(value, str) or (isinstance(value, dict) and "expression" in value):
        value = [value]
    if isinstance(value, list):
        return [{"expression": each} if isinstance(each, str) else each for each in value]
    return value


Constraints = Annotated[
    list[Constraint],
    Field(max_length=500),
    BeforeValidator(_constraints, json_schema_input_type=list[Constraint | str] | Constraint | str),
]


class Problem(Section):
    """The keys of a system that define its optimal control problem."""

    states: Annotated[dict[Name, State], Field(min_length=1, max_length=200), listed(State)]
    """The state variables, in the order that they have in the controller's argument x*."""
    inputs: Annotated[dict[Name, Input], Field(min_length=1, max_length=50), listed(Input)]
    """The control inputs, in the order in which the controller returns them."""
    references: Annotated[dict[Name, Reference], Field(max_length=100), listed(Reference)] = {}
    """The set points. They are part of x*, and are constant over the horizon unless they have a
    `preview`.
    """
    parameters: Annotated[dict[Name, Reference], Field(max_length=100), listed(Reference)] = {}
    """Other quantities that vary while the controller runs, such as measured disturbances. Like the
    references, they are part of x*.
    """
    previous_input: bool = False
    """If `true`, the inputs that were last applied are part of x*, so that `max_step` and
    `step_weight` apply to the first input of the horizon too.
    """
    define: Annotated[dict[Name, Definition], Field(max_length=5000)] = {}
    """Constants and named expressions, in any order. A list `k` defines `k[0]`, `k[1]` and so on.
    """
    tunable: Annotated[dict[Name, TunableRange], Field(max_length=20)] = {}
    """Constants under `define` that can be changed without training again, each with its range.
    They may stand in the cost, in `step_weight`, in constraints, and in state and input bounds. A
    positive range that spans a factor of 30 or more is sampled by its logarithm.
    """
    tables: Tables = {}
    """Lookup tables, which expressions call by name, as in `ocv(soc)` or `torque(speed, load)`. The
    interpolation is cubic and keeps monotone data monotone. Beyond the ends it follows the tangent.
    """
    python: str | None = None
    """A Python function, written as `file.py:function`, that returns further named expressions
    built with CasADi.
    """
    ode: Equations | None = None
    """The model in continuous time: the time derivative of each state, or the file of a CasADi
    `Function` that computes them.
    """
    next: Equations | None = None
    """The model in discrete time: the next value of each state, or the file of a CasADi `Function`
    that computes them.
    """
    linear: Linear | None = None
    """The model as state-space matrices, in discrete or continuous time."""
    dt: Positive | None = None
    """The sampling time. It is required with `ode`, and with a continuous `linear` model."""
    horizon: Annotated[Count, Field(le=1000)] | None = None
    """The prediction horizon N, in steps. It is required with a model."""
    duration: Annotated[Count, Field(le=100_000)] | None = None
    """The length of a batch, in samples. Training and the verdict then cover that long from each
    initial state, and the closed loop need not settle. By default the plant runs for ever.
    """
    control_horizon: Count | None = None
    """The number of steps at which the inputs are free. Their last value is held to the end of the
    prediction horizon.
    """
    blocks: Annotated[list[Count], Field(min_length=1)] | None = None
    """Move blocking: the number of steps for which each free input is held, such as `[1, 1, 2, 4]`.
    The last input is held to the end of the horizon.
    """
    cost: Cost | None = None
    """The objective of the MPC. It is required with a model."""
    constraints: Constraints = []
    """Constraints other than bounds and rate limits. Each is a comparison written as text, or a
    mapping with the key `expression`.
    """
    starts: Starts | None = None
    """The distribution of initial states. By default they are spread uniformly over the
    `sample` ranges.
    """
    integrator: Integrator = Field(default_factory=Integrator)
    """The method that discretizes an `ode` for the MPC."""
    solver: Solver = Field(default_factory=Solver)
    """The settings of the solver for the MPC problem."""

    @model_validator(mode="wrap")
    @classmethod
    def _with_constants(cls, data: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        for key in ("constants", "const", "params"):
            if isinstance(data, dict) and key in data:
                raise ConfigError((key,), f"unknown key {key!r}. Constants go under `define`.")
        data = indexing.written_out(data)
        size.check_used_size(data)
        with constants.of_system(data):
            problem = handler(data)
        check_fixed(data)
        if problem.tunable:
            return problem.model_copy(update=TunableConstants(vars(problem)).at_extremes())
        return problem

    @property
    def default_tuning(self) -> dict[str, float]:
        """The value under `define` of each tunable constant."""
        return TunableConstants(vars(self)).defaults()

    @property
    def tuned_numbers(self) -> dict[Key, Tuned]:
        """The bounds, step weights and entries of weight matrices that are tunable."""
        found: dict[Key, Any] = {}
        if not self.tunable:
            return found
        for section in ("states", "inputs"):
            for name, entry in getattr(self, section).items():
                found |= {(section, name, "bounds", i): b for i, b in enumerate(entry.bounds)}
                found[section, name, "step_weight"] = getattr(entry, "step_weight", None)
        for key in ("Q", "R", "terminal"):
            if isinstance(matrix := getattr(self.cost, key, None), list):
                for i, row in enumerate(matrix):
                    found |= {("cost", key, i, j): entry for j, entry in enumerate(row)}
        return {key: number for key, number in found.items() if isinstance(number, Tuned)}

    @property
    def has_model(self) -> bool:
        """Whether the dynamics are given, and not only logged data."""
        return (self.ode, self.next, self.linear) != (None, None, None)

    @property
    def function_file(self) -> str | None:
        """The file of the CasADi `Function` that gives the dynamics, if there is one."""
        return next((each for each in (self.ode, self.next) if isinstance(each, str)), None)

    @property
    def has_hard_constraints(self) -> bool:
        """Whether there is a hard constraint other than the inputs' bounds and rate limits."""
        bounded = [state for state in self.states.values() if state.bounds != (None, None)]
        return any(each.soft is None for each in bounded) or any(
            each.soft is None for each in self.constraints
        )

    @property
    def is_continuous(self) -> bool:
        """Whether the model is in continuous time, and so says what happens between samples."""
        return bool(self.ode or (self.linear and self.linear.continuous))

    @property
    def back_offs(self) -> dict[Key, BackOff | None]:
        """The back-off of each bounded state and each constraint, or None if it is left to `auto`.

        The keys are `("states", name)` and `("constraints", index)`, as in the model's rows.
        """
        states: dict[Key, BackOff | None] = {
            ("states", name): state.back_off
            for name, state in self.states.items()
            if state.bounds != (None, None)
        }
        return states | {("constraints", i): c.back_off for i, c in enumerate(self.constraints)}

    def with_back_offs(self, back_offs: Mapping[Key, BackOff | None]) -> Self:
        """Returns a copy in which the constraints with these keys have these back-offs."""
        return self.with_option("back_off", back_offs)

    def with_option(self, option: str, values: Mapping[Key, Any]) -> Self:
        """Returns a copy in which one option of the constraints with these keys is changed."""

        def changed(entry: Section, key: Key) -> Section:
            return entry.model_copy(update={option: values[key]}) if key in values else entry

        states = {name: changed(each, ("states", name)) for name, each in self.states.items()}
        constraints = [changed(each, ("constraints", i)) for i, each in enumerate(self.constraints)]
        return self.model_copy(update={"states": states, "constraints": constraints})

    @property
    def signals(self) -> dict[str, Reference]:
        """The references, followed by the parameters and the tunable constants."""
        tunable = {name: Reference.model_construct(sample=r) for name, r in self.tunable.items()}
        return self.references | self.parameters | tunable

    @property
    def given(self) -> dict[str, Reference]:
        """The signals that are constant over the horizon. Of a preview, that is its last value."""
        return {ahead(name, each.preview): each for name, each in self.signals.items()}

    @property
    def previous(self) -> list[str]:
        """The names of the inputs last applied, if `previous_input` is set."""
        return [earlier(name, 1) for name in self.inputs] if self.previous_input else []

    @cached_property
    def depths(self) -> dict[str, int]:
        """For each input, how many of its past values the model, the cost or a constraint needs."""
        used = expressions.reachable(set().union(*self.uses().values()), self.define)
        depths = {name: math.ceil(each.delay) for name, each in self.inputs.items()}
        declared = {*self.define, *self.states, *self.inputs, *self.signals}
        for name, lag in map(split_earlier, used - declared):
            if name in depths:
                if lag > MAX_DELAY:
                    raise ConfigError(
                        ("inputs", name),
                        f"{earlier(name, lag)} is a dead time above the limit of {MAX_DELAY} "
                        "samples. Lengthen `dt`.",
                    )
                depths[name] = max(depths[name], lag)
        least = int(self.previous_input and any(depths.values()))
        return {name: max(depth, least) for name, depth in depths.items()}

    @cached_property
    def carried(self) -> dict[str, Carried]:
        """The shift-register states that previews and delays add. The previous inputs come last."""
        previews = {
            ahead(name, k): Carried(ahead(name, k + 1), each.sample)
            for name, each in self.signals.items()
            for k in range(each.preview)
        }
        return previews | {
            earlier(name, k): Carried(earlier(name, k - 1), each.usual)
            for k in range(max(self.depths.values()), 0, -1)
            for name, each in self.inputs.items()
            if k <= self.depths[name]
        }

    @property
    def all_states(self) -> dict[str, State]:
        """The augmented state: the plant's states, followed by the shift-register states."""
        carried = self.carried.items()
        return self.states | {name: State.model_construct(sample=c.sample) for name, c in carried}

    @property
    def point(self) -> list[str]:
        """The names of the variables whose values fix one instance of the MPC problem."""
        return list(dict.fromkeys([*self.states, *self.carried, *self.given, *self.previous]))

    @property
    def previews(self) -> list[str]:
        """The name of each reference and parameter, followed by those of its future values."""
        return [ahead(n, k) for n, each in self.signals.items() for k in range(each.preview + 1)]

    @property
    def appended(self) -> list[str]:
        """The names that follow a parametrization's own in x*: `previews`, then `past_inputs`."""
        return list(dict.fromkeys([*self.previews, *self.carried, *self.previous]))

    @property
    def past_inputs(self) -> list[str]:
        """The names of the past inputs that x* contains."""
        return self.appended[len(self.previews) :]

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The sampling range of each variable of `point` that has one."""
        ranges = {earlier(name, 1): each.usual for name, each in self.inputs.items()}
        ranges |= {name: each.sample for name, each in (self.all_states | self.given).items()}
        return {name: each for name in self.point if (each := ranges[name])}

    def uses(self) -> dict[Key, set[str]]:
        """Returns the names in each expression of the model, the cost and the constraints."""
        texts: dict[Key, str | None] = {}
        for key, equations in (("ode", self.ode), ("next", self.next)):
            if isinstance(equations, dict):
                texts |= {(key, name): text for name, text in equations.items()}
        if self.cost:
            texts["cost", "stage"] = self.cost.stage
            texts["cost", "terminal"] = self.cost.terminal_expression
        texts |= {key: number.text for key, number in self.tuned_numbers.items()}
        uses = {key: expressions.names(expressions.parse(t)) for key, t in texts.items() if t}
        for index, constraint in enumerate(self.constraints):
            parts = expressions.parse_constraint(constraint.expression)
            uses["constraints", index] = {n for p in parts for n in expressions.names(p.excess)}
        return uses

    def trimmed(self, *also: str) -> Self:
        """Returns a copy with only the definitions that the problem or the names in `also` need."""
        if self.function_file:  # whose arguments may name any of them
            return self
        profiles = self.starts.states.values() if self.starts else ()
        also += tuple(self.tunable)
        also += tuple(name for text in profiles for name in expressions.mentioned(text))
        needed = expressions.reachable(set(also).union(*self.uses().values()), self.define)
        return self.model_copy(
            update={"define": {k: v for k, v in self.define.items() if k in needed}}
        )
