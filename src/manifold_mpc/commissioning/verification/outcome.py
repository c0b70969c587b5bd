"""A verification from start to finish, as `manifold_mpc.verify` describes it."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from manifold_mpc.commissioning.arguments import ControllerLike, described, opened
from manifold_mpc.commissioning.page import Finding, Plot, Table, summary, write_page
from manifold_mpc.commissioning.plant import config_for, describes_whole
from manifold_mpc.commissioning.settings import VALIDATION_KEYS, differences, evaluated_settings
from manifold_mpc.commissioning.verification.validation import validate_saved, with_saved_back_offs
from manifold_mpc.config.reading.document import Document
from manifold_mpc.config.system import System
from manifold_mpc.files import Record
from manifold_mpc.report.figures.compared_run import compared_run
from manifold_mpc.report.terminal import banner, evidence_lines
from manifold_mpc.report.verdict_table import HEADINGS, requirement_rows
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.scoring.results import Summary
from manifold_mpc.validation.metrics.verdict import Verdict

_MODEL_KEYS = ("define", "ode", "next", "linear", "tables", "python")
_MOST_NAMED = 6


@dataclass(frozen=True, repr=False)
class Verification:
    """The verdict on a saved controller. Printing it shows a summary.

    Attributes
    ----------
    verdict : str
        "pass", "fail" or "unknown".
    reason : str
        The evidence for that verdict.
    figures : dict
        Its figures, under the names of the columns of verdicts.csv.
    notes : list of str
        What differs from training, and what was assumed.
    report : Path or None
        The page that was written.
    """

    verdict: str
    reason: str
    figures: Record
    notes: list[str]
    report: Path | None
    _lines: list[str]

    def __repr__(self) -> str:
        return "\n".join(
            filter(None, ["\n".join(self._lines), summary([], self.notes, self.report)])
        )


def verify(source: ControllerLike, layers: Sequence[Document], report: Path | None) -> Verification:
    """Validates a controller on the plant that the `layers` give, and writes any page."""
    controller = opened(source)
    config = config_for(
        controller, None if isinstance(source, Controller) else Path(source), layers
    )
    (name,) = config.run.systems
    system = config.systems[name]
    with tempfile.TemporaryDirectory() as folder:
        verdict = validate_saved(controller, config, Path(folder))
    changes = _changes(controller, system)
    if verdict.verdict != "fail" and _earlier_fail_stands(controller, system, changes):
        reason = (
            "The controller failed when it was trained, and neither the plant nor the goal has "
            f"changed in its favour. Other initial states do not undo that. {controller.reason}"
        )
        start = controller.settings["verdict"].get("start")
        verdict = verdict.model_copy(update={"verdict": "fail", "reason": reason, "start": start})
    notes = _notes(controller, system, changes, from_file=not describes_whole(controller, layers))
    subject = (
        f"{described(source, controller)} on the system `{name}`, with the seed {config.seed}. "
        f"It was saved with the verdict `{controller.verdict}`."
    )
    if report:
        write_page(
            report,
            "Verification of a saved controller",
            subject=subject,
            findings=[Finding(f"{name}:", verdict.verdict, verdict.reason)],
            notes=notes,
            tables=_tables(verdict, changes),
            plots=_plots(verdict, system),
        )
    lines = [banner(verdict.verdict), subject, *evidence_lines(verdict)]
    return Verification(verdict.verdict, verdict.reason, verdict.figures(), notes, report, lines)


def _changes(controller: Controller, system: System) -> list[tuple[str, str, str]]:
    """Returns the settings that differ from those in the controller's file, if it has them."""
    saved, written = evaluated_settings(controller), system.for_validation()
    now = with_saved_back_offs(system, controller).model_dump(mode="json")
    now |= {key: written[key] for key in VALIDATION_KEYS}
    now["define"] = {n: t for n, t in system.define.items() if n in saved.get("define", ())}
    found = differences(saved, {key: now.get(key) for key in saved})
    # An earlier release did not have all of today's keys, whose defaults are no change.
    return [row for row in found if row[1] or row[2] not in ("false", "0", "0.0")]


def _earlier_fail_stands(
    controller: Controller, system: System, changes: Sequence[tuple[str, str, str]]
) -> bool:
    """Whether a counterexample from training still refutes the goal, found again or not."""
    if controller.verdict != "fail":
        return False
    goal = evaluated_settings(controller).get("goal") or type(system.goal)().model_dump()
    limits = [
        (getattr(system.goal, key), saved) for key, saved in goal.items() if saved is not None
    ]
    looser = any(now is None or now > saved for now, saved in limits)
    return not looser and all(key.startswith(("goal", "stress")) for key, *_ in changes)


def _notes(
    controller: Controller,
    system: System,
    changes: Sequence[tuple[str, str, str]],
    *,
    from_file: bool,
) -> list[str]:
    notes, keys = [], [f"`{key}`" for key, *_ in changes]
    if keys:
        more = f" and {len(keys) - _MOST_NAMED} more" if keys[_MOST_NAMED:] else ""
        notes.append(f"Changed since training: {', '.join(keys[:_MOST_NAMED])}{more}.")
    if any(key.startswith(_MODEL_KEYS) for key, *_ in changes):
        notes.append(
            "The controller is compared with an MPC that knows the changed model, at first without "
            "any estimator or integral action. To compare it only with the MPC that it imitates, "
            "put the change under `uncertain` instead."
        )
    for name, (low, high) in system.uncertain.items():
        if f"`define.{name}`" in keys and f"`uncertain.{name}`" not in keys:
            notes.append(f"The true plant still draws `{name}` from [{low:g}, {high:g}].")
    if from_file and "validation" not in controller.settings:
        notes.append(
            "This file is from an earlier release, and lacks `goal`, `stress` and `closed_loop`. "
            "They have their defaults unless a config gave them. Its bounds and ranges are plain "
            "numbers, which `define` does not change."
        )
    return notes


def _tables(verdict: Verdict, changes: Sequence[tuple[str, str, str]]) -> list[Table]:
    limits = [
        [row.constraint, f"{row.limit:.6g}", f"{row.worst:.6g}", row.back_off, row.plant]
        for row in verdict.limits
    ]
    return [
        Table(
            "Requirements", HEADINGS, [row[: len(HEADINGS)] for row in requirement_rows(verdict)]
        ),
        Table("Constraints", ["constraint", "limit", "worst value", "back-off", "plant"], limits),
        Table("Changed since training", ["setting", "in training", "now"], changes),
    ]


def _plots(verdict: Verdict, system: System) -> list[Plot]:
    names = Summary(
        controllers=[],
        observers=[],
        recommended=None,
        states=list(system.all_states),
        point=system.point,
        inputs=list(system.inputs),
        dt=system.dt,
    )
    plots = []
    if run := verdict.compared_run:
        what = "The run that fails" if run.failure else "The run that costs most against the MPC's"
        plots.append(Plot(compared_run(run, "", names, brief=False), f"{what}."))
    if verdict.robust and verdict.robust.worst:
        figure = compared_run(verdict.robust.worst, "", names, brief=False)
        plots.append(Plot(figure, f"The costliest run {verdict.robust.condition}."))
    return plots
