"""The settings of the validation with output feedback and model mismatch."""

from manifold_mpc.config.evaluation import ClosedLoop
from manifold_mpc.config.output_feedback import OutputFeedbackSettings
from manifold_mpc.config.problem import Problem
from manifold_mpc.stored import Stored


class RobustSettings(Stored):
    """What a job needs to know to simulate the output-feedback loop."""

    output_feedback: OutputFeedbackSettings
    plant: Problem
    """The problem with its uncertain constants as further parameters."""
    closed_loop: ClosedLoop
    seed: int
    sample: int
    """The number of random runs that the MPC makes too."""
