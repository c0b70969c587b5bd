"""Whether a round keeps the network that was trained through the closed loop, or rolls it back."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from manifold_mpc.training.auto.tuning import ROLLBACK
from manifold_mpc.training.fit.policy_network import PolicyNetwork


@dataclass(frozen=True)
class Accepted:
    """The network that a round keeps."""

    network: PolicyNetwork
    corrected: bool
    """Whether it has the steady-state offset correction."""
    rolled_back: bool = False


def accept_or_roll_back(
    imitated: PolicyNetwork,
    finetuned: PolicyNetwork | None,
    validation_loss: Callable[[PolicyNetwork], float],
    correct_offset: Callable[[PolicyNetwork], PolicyNetwork] | None,
    cautious: bool,
) -> Accepted:
    """Keeps `finetuned` unless it is clearly worse than `imitated`, or at all if `cautious`.

    It is judged after the offset correction, because an offset that can be taken out is no harm.
    That correction is left out if it does harm itself.
    """
    loss = cache(validation_loss)

    def with_correction(network: PolicyNetwork, rolled_back: bool = False) -> Accepted:
        if correct_offset and (corrected := correct_offset(network)) is not network:
            allowed = ROLLBACK.correction_factor * loss(network) + ROLLBACK.correction_slack
            if loss(corrected) <= allowed:
                return Accepted(corrected, corrected=True, rolled_back=rolled_back)
        return Accepted(network, corrected=False, rolled_back=rolled_back)

    if finetuned is None:
        return with_correction(imitated)
    accepted, allowed = with_correction(finetuned), loss(imitated)
    if not cautious:
        allowed = ROLLBACK.training_factor * allowed + ROLLBACK.training_slack
    if loss(accepted.network) > allowed:
        return with_correction(imitated, rolled_back=True)
    return accepted
