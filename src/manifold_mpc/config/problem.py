"""The part of a system that defines its MPC problem."""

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
)
from manifold_mpc.config.initial_states import Starts
from manifold_mpc.config.language import constants, expressions, indexing
from manifold_mpc.config.solver import Integrator, Solver
from manifold_mpc.config.variables import Carried, Input, Reference, State, ahead, earlier, listed
from manifold_mpc.errors import ConfigError, Key


class Linear(Section):
    A: Matrix
    """The model is A x + B u + E d + F r, with the parameters d and the references r."""
    B: Matrix
    """One row a state, one column an input."""
    E: Matrix | None = None
    """One row a state, one column a parameter, such as a measured disturbance."""
    F: Matrix | None = None
    """One row a state, one column a reference."""
    continuous: bool | None = None
    """`true`: the model gives dx/dt, and is sampled at `dt`. Otherwise it gives the next state."""


Terminal = Annotated[
    Annotated[Matrix, Tag("a matrix")] | Annotated[Expression, Tag("an expression")],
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
    stage: Expression | None = None
    """Summed over steps 0..N-1."""
    Q: Matrix | None = None
    """Adds x'Qx to the stage cost."""
    R: Matrix | None = None
    """Adds u'Ru to the stage cost."""
    terminal: Terminal | None = None
    """At step N: an expression, a matrix P for x'Px, `lyapunov` or `riccati`."""

    @property
    def terminal_expression(self) -> str | None:
        named = self.terminal in ("lyapunov", "riccati")
        return self.terminal if isinstance(self.terminal, str) and not named else None


class Constraint(Section):
    expression: str
    """A comparison with <=, >= or ==, or a chain of them."""
    steps: Literal["all", "first", "last"] = "all"
    """Of steps 0..N-1 if the expression holds an input, and of steps 1..N if not."""
    soft: Limit = None
    """Makes the constraint soft, at this cost per unit of violation and step."""

    @field_validator("expression")
    @classmethod
    def _parses(cls, text: str) -> str:
        expressions.parse_constraint(text)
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
    states: Annotated[dict[Name, State], Field(min_length=1, max_length=200), listed(State)]
    """In the order they take in x*."""
    inputs: Annotated[dict[Name, Input], Field(min_length=1, max_length=50), listed(Input)]
    """In the order they take in a move."""
    references: Annotated[dict[Name, Reference], Field(max_length=100), listed(Reference)] = {}
    """Set points, constant over the horizon unless they have a `preview`. They join x*."""
    parameters: Annotated[dict[Name, Reference], Field(max_length=100), listed(Reference)] = {}
    """Measured quantities that vary. They count as further references."""
    previous_input: bool = False
    """Adds the inputs last applied to x*, so that step limits bind the first move too."""
    define: Annotated[dict[Name, Definition], Field(max_length=5000)] = {}
    """Constants and named expressions, in any order. A list `k` gives `k[0]`, `k[1]` and so on."""
    python: str | None = None
    """`file.py:function`, which returns further named expressions built with CasADi."""
    ode: Equations | None = None
    """Each state's time derivative, or the file of a CasADi `Function` that gives them."""
    next: Equations | None = None
    """Each state's next value, or the file of a CasADi `Function` that gives them."""
    linear: Linear | None = None
    """A linear model, in discrete or continuous time."""
    dt: Positive | None = None
    """The sampling time. Required with `ode`, and with a continuous `linear`."""
    horizon: Annotated[Count, Field(le=1000)] | None = None
    """The number of moves, N. Required with a model."""
    control_horizon: Count | None = None
    """Only so many moves are free. The last of them is held to the end of the horizon."""
    blocks: Annotated[list[Count], Field(min_length=1)] | None = None
    """The steps for which each free move is held, such as `[1, 1, 2, 4]`. The last one stays."""
    cost: Cost | None = None
    """Required with a model."""
    constraints: Constraints = []
    """Other than bounds and step limits. Each is a comparison as text, or a mapping."""
    starts: Starts | None = None
    """Where runs start. Default: each state is drawn from its `sample` range, on its own."""
    integrator: Integrator = Field(default_factory=Integrator)
    """How an `ode` is discretized."""
    solver: Solver = Field(default_factory=Solver)
    """How the MPC problem is solved."""

    @model_validator(mode="wrap")
    @classmethod
    def _with_constants(cls, data: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        for key in ("constants", "const", "params"):
            if isinstance(data, dict) and key in data:
                raise ConfigError((key,), f"unknown key {key!r}. Constants go under `define`.")
        data = indexing.written_out(data)
        with constants.of_system(data):
            return handler(data)

    @property
    def has_model(self) -> bool:
        return (self.ode, self.next, self.linear) != (None, None, None)

    @property
    def function_file(self) -> str | None:
        return next((each for each in (self.ode, self.next) if isinstance(each, str)), None)

    @property
    def has_hard_constraints(self) -> bool:
        """Beyond the inputs' bounds and step limits."""
        bounded = [state for state in self.states.values() if state.bounds != (None, None)]
        return any(each.soft is None for each in bounded) or any(
            each.soft is None for each in self.constraints
        )

    @property
    def signals(self) -> dict[str, Reference]:
        return self.references | self.parameters

    @property
    def given(self) -> dict[str, Reference]:
        """What stays constant over the horizon: of a preview, its last value."""
        return {ahead(name, each.preview): each for name, each in self.signals.items()}

    @property
    def previous(self) -> list[str]:
        return [earlier(name, 1) for name in self.inputs] if self.previous_input else []

    @cached_property
    def depths(self) -> dict[str, int]:
        """How many past moves of each input the model, the cost or a constraint needs."""
        used = expressions.reachable(set().union(*self.uses().values()), self.define)
        depths = {
            name: max(each.delay, earlier(name, 1) in used - self.define.keys())
            for name, each in self.inputs.items()
        }
        least = int(self.previous_input and any(depths.values()))
        return {name: max(depth, least) for name, depth in depths.items()}

    @cached_property
    def carried(self) -> dict[str, Carried]:
        """The model treats these as further states. The previous inputs come last."""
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
        carried = self.carried.items()
        return self.states | {name: State.model_construct(sample=c.sample) for name, c in carried}

    @property
    def point(self) -> list[str]:
        """The variables that fix one MPC problem."""
        return list(dict.fromkeys([*self.states, *self.carried, *self.given, *self.previous]))

    @property
    def previews(self) -> list[str]:
        """Each reference and parameter, followed by its later values."""
        return [ahead(n, k) for n, each in self.signals.items() for k in range(each.preview + 1)]

    @property
    def appended(self) -> list[str]:
        """What follows a parametrization's own variables in x*: those, then the past moves."""
        return list(dict.fromkeys([*self.previews, *self.carried, *self.previous]))

    @property
    def past_inputs(self) -> list[str]:
        return self.appended[len(self.previews) :]

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The sampling range of each variable of `point` that has one."""
        ranges = {earlier(name, 1): each.usual for name, each in self.inputs.items()}
        ranges |= {name: each.sample for name, each in (self.all_states | self.given).items()}
        return {name: each for name in self.point if (each := ranges[name])}

    def uses(self) -> dict[Key, set[str]]:
        """The names in each expression of the model, the cost and the constraints."""
        texts: dict[Key, str | None] = {}
        for key, equations in (("ode", self.ode), ("next", self.next)):
            if isinstance(equations, dict):
                texts |= {(key, name): text for name, text in equations.items()}
        if self.cost:
            texts["cost", "stage"] = self.cost.stage
            texts["cost", "terminal"] = self.cost.terminal_expression
        uses = {key: expressions.names(expressions.parse(t)) for key, t in texts.items() if t}
        for index, constraint in enumerate(self.constraints):
            parts = expressions.parse_constraint(constraint.expression)
            uses["constraints", index] = {n for p in parts for n in expressions.names(p.excess)}
        return uses

    def trimmed(self, *also: str) -> Self:
        """Without the definitions that neither the problem nor the names in `also` need."""
        if self.function_file:  # whose arguments may name any of them
            return self
        profiles = self.starts.states.values() if self.starts else ()
        also += tuple(name for text in profiles for name in expressions.mentioned(text))
        needed = expressions.reachable(set(also).union(*self.uses().values()), self.define)
        return self.model_copy(
            update={"define": {k: v for k, v in self.define.items() if k in needed}}
        )
