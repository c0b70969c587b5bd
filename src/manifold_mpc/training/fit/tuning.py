"""The tuning numbers of the network of `auto`, and of its losses."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NetworkTuning:
    """The sizes of the network."""

    width: int = 48
    """The units in each hidden layer of the first network."""
    depth: int = 3
    """Its hidden layers."""
    heads: int = 4
    gated_width: int = 64
    """The heads and the width of the network that takes over where the MPC's optima compete."""
    growth: float = 1.5
    """The factor by which a network that is too small is widened."""
    max_width: int = 108
    """It is widened no further than this."""
    small_shapes: tuple[tuple[int, ...], ...] = (
        (4,),
        (4, 4),
        (8, 8),
        (12, 12),
        *[(width,) * 3 for width in (12, 16, 20, 24, 32, 48, 72)],
    )
    """The hidden layers that distillation chooses from, the smallest first."""
    manifold_trial_share: float = 0.25
    """The share of the steps for the trial fits with and without the manifold."""
    manifold_advantage: float = 0.8
    """The manifold is used below this ratio of errors. Another seed gives ratios nearer to one."""


@dataclass(frozen=True)
class RolloutTuning:
    """Backpropagation through time."""

    imitation_weight: float = 0.02
    """The least weight of the imitation loss, which keeps the later inputs of a policy right."""
    least_cost: float = 3e-3
    """Below this share of the MPC's mean cost, a rollout gains no more weight for being cheap."""
    costly: float = 5.0
    """Above so many times the MPC's mean cost, a rollout's weight falls with its cost."""
    penalty_knee: float = 10.0
    """A rollout's constraint penalty counts linearly below this, and by its logarithm above."""
    penalty_smoothing: float = 2e-3
    """The penalty is quadratic over this share of a constraint's size, and linear beyond."""
    max_cotangent: float = 100.0
    """The limit on each rollout's gradient at each step, so that none dominates the batch."""
    max_gradient_growth: float = 2.0
    """A batch's gradient is clipped to so many times its usual norm."""
    norm_smoothing: float = 0.05
    """The weight of the newest batch in the running mean of a gradient's norm."""
    noisy_interval: int = 8
    """Every so-manyth rollout has process noise, and no penalty for what that noise does."""
    disturbed_interval: int = 4
    """Every so-manyth rollout replays recorded disturbances, if the system has any."""
    max_distance: float = 30.0
    """A rollout that diverges is held at so many ranges from the centre."""
    max_feature: float = 1e3
    """The network's inputs, which are of order one, are clipped to this."""
    quadratic_projection_steps: int = 4
    """The Newton steps that project a control input on a quadratic constraint."""
    compiled_steps: int = 2000
    """From so many time steps in all, compiling the rollout saves more than it takes."""
    priority_interval: int = 100
    """The gradient steps after which the network is run again from all hard states."""
    min_length: int = 10
    max_length: int = 60
    """A rollout's length lies between these two, but is at least the horizon."""
    cost_left: float = 1e-4
    """The MPC's transient is over when only this share of its cost is left."""
    length_quantile: float = 0.9
    length_factor: float = 1.2
    """A rollout lasts `length_factor` times that quantile of the transients."""
    min_steady_gradient: float = 1e-3
    """Above this scaled gradient of the stage cost at a steady state, a rollout gets a tail."""


@dataclass(frozen=True)
class GateTuning:
    """Training the gate through the closed loop. Losses are about shares of a rollout's cost."""

    exploration: float = 3.0
    """A head whose score is lower by this much is tried e times less often."""
    tie: float = 0.05
    """Two heads whose losses differ by less than about this are trained alike."""
    least_share: float = 0.2
    """The dearer head of a pair is still trained with this weight."""
    max_regret: float = 0.3
    """A larger difference of the two losses moves the gate no more than this."""


@dataclass(frozen=True)
class OffsetTuning:
    """The steady-state offset correction."""

    steady_state_equations: int = 800
    """At most so many outputs at steady states are corrected."""
    held_equations: int = 200
    """So many outputs at other states are held where they are."""
    held_softness: float = 1e3
    """They are held so many times less firmly."""
    checked_rows: int = 2000
    """The demonstrations on which the side effects are measured."""
    max_side_effect: float = 3.0
    """Other outputs may change by so many times the correction, besides their usual error."""
    dampings: tuple[float, ...] = (1e-5, 1e-4, 1e-3)
    """The dampings that are tried. A smaller one fits closer, until the steps overshoot."""
    steps: int = 3
    """The Gauss-Newton steps with the held outputs, and again without them."""


NETWORK = NetworkTuning()
ROLLOUTS = RolloutTuning()
GATE = GateTuning()
OFFSET = OffsetTuning()
