"""A replay from start to finish, as `manifold_mpc.replay` describes it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from manifold_mpc.commissioning.arguments import (
    ControllerLike,
    PathLike,
    described,
    finite,
    opened,
    page_path,
)
from manifold_mpc.commissioning.page import summary, write_page
from manifold_mpc.commissioning.replay import answers
from manifold_mpc.commissioning.replay.answers import Answer, as_finding
from manifold_mpc.commissioning.replay.figures import plots
from manifold_mpc.commissioning.replay.inputs import compare_inputs
from manifold_mpc.commissioning.replay.loop import LogLoop
from manifold_mpc.commissioning.replay.residuals import sensor_fits
from manifold_mpc.commissioning.replay.signals import read_machine_log, signals_of


@dataclass(frozen=True, repr=False)
class Replay:
    """What a replay found. Printing it shows a summary.

    Attributes
    ----------
    inputs : Answer
        Whether the machine applied the inputs that the controller gives.
    region : Answer
        Whether it stayed within what was validated.
    model : Answer
        Whether the model still fits.
    notes : list of str
        What was passed over or assumed.
    report : Path or None
        The page that was written.
    """

    inputs: Answer
    region: Answer
    model: Answer
    notes: list[str]
    report: Path | None

    @property
    def holds(self) -> bool:
        """Whether every question that applies to the controller is answered with yes."""
        return {self.inputs.answer, self.region.answer, self.model.answer} <= {"yes", "not tested"}

    def __repr__(self) -> str:
        findings = map(as_finding, (self.inputs, self.region, self.model))
        return summary(list(findings), self.notes, self.report)


def replay(
    source: ControllerLike,
    file: PathLike,
    *,
    constants: Mapping[str, float],
    tune: Mapping[str, float],
    report: PathLike | None,
    **log_options: Any,
) -> Replay:
    """Runs a controller along the log in `file`, and writes the page if `report` names one."""
    controller, path, report = opened(source), Path(file), page_path(report, source, file)
    log = read_machine_log(
        controller, path, finite(constants, "set"), finite(tune, "tune"), **log_options
    )
    loop = LogLoop(controller)
    signals, assumed = signals_of(controller, log, loop.spans)
    replayed = compare_inputs(loop, signals)
    outside = answers.outside_variables(controller, log, replayed)
    estimator = controller.parts.estimator
    fits = sensor_fits(estimator, log, replayed, controller.inputs) if estimator else []
    result = Replay(
        inputs=answers.inputs_answer(controller, log, replayed),
        region=answers.region_answer(controller, log, replayed, outside),
        model=answers.model_answer(log, replayed, fits),
        notes=[*log.notes, *assumed, *answers.remarks(controller, log, replayed), *loop.notes],
        report=report,
    )
    if report:
        write_page(
            report,
            "Replay of a log",
            subject=f"{described(source, controller)} along {log.logged.sum():,} rows of `{path}`.",
            findings=[as_finding(each) for each in (result.inputs, result.region, result.model)],
            notes=result.notes,
            plots=plots(controller, log, replayed, outside, fits),
        )
    return result
