"""Which network a round keeps: the one trained through the closed loop, or the one before."""

from collections.abc import Callable
from functools import cache

from manifold_mpc.training.fit.policy_network import PolicyNetwork


def contest(
    plain: PolicyNetwork,
    trained: PolicyNetwork | None,
    trouble: Callable[[PolicyNetwork], float],
    anchor: Callable[[PolicyNetwork], PolicyNetwork] | None,
    wary: bool,
) -> tuple[PolicyNetwork, list[str], bool]:
    """The winner, anchored unless that spoils it; what was done; and whether training was undone.

    Training is judged after anchoring, as an offset that the anchor takes out is no harm. It must
    do clear harm to be undone, or any if an earlier setback has made the round `wary`.
    """
    trouble = cache(trouble)

    def at_steady_state(student: PolicyNetwork) -> tuple[PolicyNetwork, list[str]]:
        if anchor and trouble(anchored := anchor(student)) <= 1.2 * trouble(student) + 0.002:
            return anchored, ["set its rest to the MPC's"]
        return student, []

    if not trained:
        return *at_steady_state(plain), False
    student, notes = at_steady_state(trained)
    if not trouble(student) > (trouble(plain) if wary else 2 * trouble(plain) + 0.005):
        return student, notes, False
    student, notes = at_steady_state(plain)
    return student, ["undid that, as it did harm", *notes], True
