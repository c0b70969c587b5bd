"""The sentence of a verdict that says how long a time it covers, if the MPC does not settle."""

from manifold_mpc.config.problem import Problem
from manifold_mpc.simulation.long_runs.tuning import DRIFT
from manifold_mpc.validation.metrics.tuning import ACCEPTANCE
from manifold_mpc.validation.runs.test_set import TestSet


def coverage(problem: Problem, test_set: TestSet, steps: int | None) -> str:
    """Describes the runs of a verdict, of `steps` steps. It is empty for a plant that settles."""
    if problem.duration:
        return (
            f"The verdict covers a duration of {problem.duration:,} samples from the initial "
            "state, and says nothing about later ones."
        )
    if steps is None:
        return ""
    longer, sentences = ACCEPTANCE.max_length_factor * steps, []
    if test_set.slow_states.any():
        columns = zip(problem.all_states, test_set.slow_states.T, strict=True)
        names = [f"`{name}`" for name, drifts in columns if drifts.any()]
        sentences.append(
            f"After the MPC's transient, there is a slow drift in {', '.join(names)}. Costs were "
            f"compared over {steps:,} samples, also from states along that drift. Constraints were "
            f"tested for {longer:,} samples, and in some runs for {DRIFT.length_factor * steps:,}."
        )
    if test_set.on_orbit.any():
        sentences.append(
            "The MPC ends on an orbit, and not at a steady state, so the average costs were "
            f"compared there. Constraints were tested for {longer:,} samples."
        )
    return " ".join(sentences)
