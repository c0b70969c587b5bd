"""What a job is told of the whole chain."""

from manifold_mpc.config.evaluation import ClosedLoop
from manifold_mpc.config.output_feedback import OutputFeedbackSettings
from manifold_mpc.config.problem import Problem
from manifold_mpc.stored import Stored


class RobustSettings(Stored):
    output_feedback: OutputFeedbackSettings
    plant: Problem
    closed_loop: ClosedLoop
    seed: int
    sample: int
    """The random runs that the MPC makes too."""
