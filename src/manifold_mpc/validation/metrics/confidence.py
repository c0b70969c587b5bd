"""Confidence bounds."""

from scipy.special import betaincinv


def success_bound(successes: int, trials: int, confidence: float = 0.99) -> float:
    """Returns the one-sided Clopper-Pearson lower bound on the probability of success.

    Parameters
    ----------
    successes : int
        The number of independent trials that succeeded.
    trials : int
        The number of all trials.
    confidence : float
        The probability with which the bound holds.

    Returns
    -------
    float
        The probability of success is at least this, with that confidence.
    """
    if not (0 <= successes <= trials and trials > 0 and 0 < confidence < 1):
        raise ValueError("Expected 0 <= successes <= trials, some trials, and 0 < confidence < 1.")
    return (
        float(betaincinv(successes, trials - successes + 1, 1 - confidence)) if successes else 0.0
    )
