"""The kinds of controller, and observers."""

from typing import Annotated, Literal

from pydantic import Field, Tag

from manifold_mpc.config.base import (
    Count,
    LargeCount,
    Name,
    NonNegative,
    Positive,
    Section,
    Whole,
    by_kind,
)
from manifold_mpc.config.regressors import Widths


class Refinement(Section):
    rounds: Annotated[Count, Field(le=20)] = 2
    """Times to run the controller, solve the MPC where it went, and refit."""
    policies: LargeCount = 2000
    """Policies added in each round."""
    steps: LargeCount = 20
    """The length of each run."""


class Observer(Section):
    encoder: Name
    """The regressor into the embedding."""
    decoder: Name
    """The regressor out of the embedding."""
    embedding: Name = "dmaps"
    """The embedding between them."""


class Chain(Observer):
    kind: Literal["chain"] = "chain"
    refine: Refinement | None = None
    """Adds policies at the states that the controller visits."""


class Direct(Section):
    kind: Literal["direct"] = "direct"
    regressor: Name
    """Maps x* straight to the policy."""
    refine: Refinement | None = None
    """Adds policies at the states that the controller visits."""


class Joint(Section):
    kind: Literal["joint"] = "joint"
    embedding: Name | None = "dmaps"
    """The coordinates that the bottleneck is drawn to. null leaves it free."""
    encoder_layers: Widths = [32, 32, 32]
    """Hidden widths before the bottleneck."""
    decoder_layers: Widths = [32, 32]
    """Hidden widths after it."""
    steps: LargeCount = 8000
    """Training steps."""
    batch: LargeCount = 256
    """Rows in one step."""
    rate: Positive = 2e-2
    """The peak learning rate."""
    first_move_weight: Positive = 40.0
    """The first move's weight in the loss; each later move has 1."""
    embedding_weight: NonNegative = 0.02
    """The weight of the error in the embedding's coordinates."""
    refine: Refinement | None = None
    """Adds policies at the states that the controller visits."""


class Auto(Section):
    kind: Literal["auto"] = "auto"
    rounds: Annotated[Count, Field(le=50)] = 6
    """The most rounds of training and stressing. It stops once the system's `goal` holds."""
    policies: LargeCount = 3000
    """The most solves that a round spends where the controller went wrong."""
    steps: LargeCount = 1000
    """Steps of training through the closed loop in the first round. All training scales with it."""
    shrink: Annotated[Whole, Field(le=10)] = 2
    """Further rounds, once the goal holds, to find a smaller network that meets it too."""
    embedding: Name | None = "dmaps"
    """Used if it makes the fit clearly better. null leaves it out."""


ControllerSettings = Annotated[
    Annotated[Chain, Tag("chain")]
    | Annotated[Direct, Tag("direct")]
    | Annotated[Joint, Tag("joint")]
    | Annotated[Auto, Tag("auto")],
    by_kind("chain"),
]
