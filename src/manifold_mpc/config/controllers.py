"""The config keys of each kind of controller, and of observers."""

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
    """Dataset aggregation (DAgger): the MPC labels the states that the controller visits."""

    rounds: Annotated[Count, Field(le=20)] = 2
    """The number of rounds. Each simulates the controller, solves the MPC at the visited states,
    and fits the controller again.
    """
    policies: LargeCount = 2000
    """The number of MPC solutions that each round adds to the training data."""
    steps: LargeCount = 20
    """The length of each closed-loop simulation, in steps."""


class Observer(Section):
    """An inverse map, which recovers x* from a policy through the latent coordinates."""

    encoder: Name
    """The name of the regressor that maps into the latent coordinates."""
    decoder: Name
    """The name of the regressor that maps out of the latent coordinates."""
    embedding: Name = "dmaps"
    """The name of the embedding that provides the latent coordinates."""


class Chain(Observer):
    """The paper's controller: one regressor maps x* to the latent coordinates, and a second maps
    those to the policy.
    """

    kind: Literal["chain"] = "chain"
    refine: Refinement | None = None
    """Adds training data at the states that the controller visits (DAgger)."""


class Direct(Section):
    """A controller that is a single regressor, with no latent coordinates."""

    kind: Literal["direct"] = "direct"
    regressor: Name
    """The name of the regressor that maps x* to the policy."""
    refine: Refinement | None = None
    """Adds training data at the states that the controller visits (DAgger)."""


class Joint(Section):
    """An encoder and a decoder that are trained together, as one network with a bottleneck."""

    kind: Literal["joint"] = "joint"
    embedding: Name | None = "dmaps"
    """The name of the embedding whose coordinates the bottleneck is trained to match. With `null`
    the bottleneck is free.
    """
    encoder_layers: Widths = [32, 32, 32]
    """The widths of the hidden layers before the bottleneck."""
    decoder_layers: Widths = [32, 32]
    """The widths of the hidden layers after the bottleneck."""
    steps: LargeCount = 8000
    """The number of gradient steps."""
    batch: LargeCount = 256
    """The number of training samples in each gradient step."""
    rate: Positive = 2e-2
    """The peak value of the learning rate."""
    first_move_weight: Positive = 40.0
    """The weight of the policy's first control input in the loss. Each later input has weight 1."""
    embedding_weight: NonNegative = 0.02
    """The weight in the loss of the difference between the bottleneck and the embedding."""
    refine: Refinement | None = None
    """Adds training data at the states that the controller visits (DAgger)."""


class Auto(Section):
    """A network that is trained and validated in rounds, until it meets the system's `goal`."""

    kind: Literal["auto"] = "auto"
    rounds: Annotated[Count, Field(le=50)] = 6
    """The largest number of rounds of training and falsification. Training stops earlier if the
    system's `goal` is met.
    """
    policies: LargeCount = 3000
    """The number of MPC solutions that a round adds at the counterexamples it has found. It adds as
    many again if single runs cost too much, or five times as many where the MPC's optima compete.
    """
    steps: LargeCount = 1000
    """The number of gradient steps of closed-loop training (backpropagation through time) in the
    first round. All other training scales with this number.
    """
    shrink: Annotated[Whole, Field(le=10)] = 2
    """The number of further rounds, once the goal is met, that look for a smaller network which
    meets it too (distillation).
    """
    embedding: Name | None = "dmaps"
    """The name of an embedding, which is used only if it clearly improves the fit. With `null` none
    is tried.
    """


ControllerSettings = Annotated[
    Annotated[Chain, Tag("chain")]
    | Annotated[Direct, Tag("direct")]
    | Annotated[Joint, Tag("joint")]
    | Annotated[Auto, Tag("auto")],
    by_kind("chain"),
]
