"""The conclusions of a fit, in sentences."""

from collections.abc import Sequence

from manifold_mpc.commissioning.identification.estimation.confidence import Confidence
from manifold_mpc.commissioning.identification.estimation.scores import Validation
from manifold_mpc.commissioning.page import Finding

_WORSE = 2.0  # the factor by which a held-out error may exceed the error on the other data


def findings(confidence: Confidence, validation: Validation, *, converged: bool) -> list[Finding]:
    """Returns the answers to the questions that decide whether to trust a fit."""
    found = [_determined(confidence), _held_out(validation), _whiteness(confidence)]
    if not converged:
        text = "The constants are only the best that it found. Give a better first guess."
        found.insert(0, Finding("Did the optimizer converge?", "fail", text, "no"))
    return found


def _determined(confidence: Confidence) -> Finding:
    title = "Do the data determine the constants?"
    if not confidence.undetermined:
        return Finding(title, "pass", "Each has an effect of its own on the readings.", "yes")
    sentences = [f"The data cannot tell {_joined(each)} apart." for each in confidence.inseparable]
    grouped = {name for group in confidence.inseparable for name in group}
    if alone := [name for name in confidence.undetermined if name not in grouped]:
        sentences.append(f"The readings hardly depend on {_joined(alone)}.")
    sentences.append("Fit fewer constants, or add a log in which the inputs vary more.")
    return Finding(title, "fail", " ".join(sentences), "no")


def _held_out(validation: Validation) -> Finding:
    title = "Does the model do as well on held-out data?"
    scores = {name: each for name, each in validation.scores.items() if each.ahead_held_out >= 0}
    if not scores:
        return Finding(title, "unknown", "The last quarter of each log has no usable reading.")
    errors = "; ".join(
        f"{name} {each.ahead_held_out:.3g} ({each.ahead:.3g} on the rest, "
        f"{each.first_guess_held_out:.3g} with the first guess)"
        for name, each in scores.items()
    )
    text = (
        f"The RMS error {validation.span} sample(s) ahead, on the last quarter of each log, "
        f"is: {errors}."
    )
    if worse := [
        name for name, each in scores.items() if each.ahead_held_out > _WORSE * each.ahead
    ]:
        text += f" For {_joined(worse)}, the last quarter shows something that the rest does not."
        return Finding(title, "fail", text, "no")
    return Finding(title, "pass", text, "yes")


def _whiteness(confidence: Confidence) -> Finding:
    title = "Are the residuals white noise?"
    sentences = [
        f"{name} jumps where the model does not, which leaves {count:,} beyond its gate."
        for name, count in confidence.jumps.items()
    ]
    if confidence.correlated_residuals:
        sentences.append(
            f"Those of {_joined(confidence.correlated_residuals)} are autocorrelated: the model "
            "lacks something, another constant is wrong, or the noise is coloured."
        )
    if not sentences:
        return Finding(title, "pass", "They show no autocorrelation.", "yes")
    sentences.append("The intervals allow for such noise, but not for a wrong model.")
    return Finding(title, "fail", " ".join(sentences), "no")


def _joined(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
