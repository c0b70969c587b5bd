"""`identify` from end to end: reading the logs, fitting, and writing the config and the page."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from manifold_mpc.commissioning.identification import names, overlay
from manifold_mpc.commissioning.identification.estimation import fitting
from manifold_mpc.commissioning.identification.estimation.confidence import assess
from manifold_mpc.commissioning.identification.estimation.equations import Equations
from manifold_mpc.commissioning.identification.estimation.sampled_model import SampledModel
from manifold_mpc.commissioning.identification.estimation.samples import Samples, read_samples
from manifold_mpc.commissioning.identification.estimation.scores import validate
from manifold_mpc.commissioning.identification.findings import findings
from manifold_mpc.commissioning.identification.plots import plots
from manifold_mpc.commissioning.identification.result import Identification, tables
from manifold_mpc.commissioning.page import write_page
from manifold_mpc.config.language.indexing import written_out
from manifold_mpc.config.reading import overlays
from manifold_mpc.config.reading.document import Document
from manifold_mpc.errors import UserError
from manifold_mpc.files import write_text
from manifold_mpc.model.checks.mistakes import check_system
from manifold_mpc.model.checks.systems import located


@np.errstate(all="ignore")  # a trial of poor constants overflows, and is then discarded
def identify(
    documents: Sequence[Document],
    logs: Sequence[Path],
    fit: str | Sequence[str],
    *,
    system: str | None,
    output: Path | None,
    report: Path | None,
    log_options: Mapping[str, Any],
) -> Identification:
    """Fits constants of the config in `documents`, as `manifold_mpc.identify` describes."""
    system, written, equations = _equations(documents, names.listed(fit), system)
    samples = read_samples(equations, logs, log_options)
    equations.check_effects(samples.sensors)
    found = fitting.fit(SampledModel(equations, samples))
    confidence, validation = assess(found), validate(found)
    likelihood, parameters = found.likelihood, found.optimum.parameters
    values = dict(zip(equations.names, map(overlay.rounded, parameters), strict=False))
    ranges = overlay.suggested_ranges(equations, values, confidence)
    config = overlay.overlay(system, written, values, ranges)
    states = likelihood.kalman.model.states
    noise = np.sqrt(likelihood.variances(parameters)).tolist()
    missing, rejected = samples.missing(), samples.rejected(likelihood.used)
    result = Identification(
        system=system,
        constants=values,
        first_guess=dict(zip(values, equations.guess.tolist(), strict=True)),
        intervals={
            name: (value - half_width, value + half_width)
            for (name, value), half_width in zip(
                values.items(), confidence.half_widths.tolist(), strict=True
            )
        },
        uncertain=ranges,
        undetermined=confidence.undetermined,
        inseparable=confidence.inseparable,
        initial_states=fitting.initial_states(found),
        noise=dict(zip(samples.sensors, noise[len(states) :], strict=True)),
        process_noise=dict(zip(states, noise, strict=False)),
        scores=validation.scores,
        span=validation.span,
        missing=missing,
        rejected=rejected,
        converged=found.optimum.converged,
        findings=findings(confidence, validation, converged=found.optimum.converged),
        notes=[
            *_notes_on_logs(equations, samples, rejected),
            *_notes_on_config(equations, ranges, [*documents, Document("the fit", config)], system),
        ],
        config=config,
        output=output,
        report=report,
    )
    if output:
        write_text(output, overlay.as_yaml(config))
    if report:
        files = [log.path.name for log in samples.logs]
        write_page(
            report,
            f"Identification of {system}",
            subject=f"The constants were fitted to {', '.join(files)}.",
            findings=result.findings,
            notes=result.notes,
            tables=tables(result, files),
            plots=plots(likelihood, confidence, validation),
        )
    return result


def _equations(
    documents: Sequence[Document], fit: list[str], wanted: str | None
) -> tuple[str, dict[str, Any], Equations]:
    """Returns the system's name, its entry as the user wrote it, and its equations."""
    config = overlays.combine(documents)
    entries = overlays.systems_as_written(documents)
    name = names.chosen_system(config, entries, fit, wanted)
    system, written = config.systems[name], entries[name]
    if not system.has_model:
        raise UserError(f"systems.{name} has no model to fit. Give `ode`, `next` or `linear`.")
    constants = names.constants_named(fit, system.define, written.get("define") or {})
    with located(("systems", name), documents):
        return name, written, Equations(system, written_out(written), constants)


def _notes_on_logs(equations: Equations, samples: Samples, rejected: dict[str, int]) -> list[str]:
    notes, system = [], equations.system
    for index, log in enumerate(samples.logs):
        own = list(log.notes)
        if absent := [name for name in system.sensors or system.states if name not in log.values]:
            own.append(f"It has no readings of {', '.join(absent)}.")
        if log.dt and system.dt and log.dt != system.dt:
            own.append(f"Its sample time is taken as {log.dt:.4g}, while `dt` is {system.dt:g}.")
        if unused := len(log.segments) - sum(each.log == index for each in samples.stretches):
            own.append(f"{unused:,} segment(s) that lack an input or a parameter were passed over.")
        notes += [f"{log.path.name}: {' '.join(own)}"] if own else []
    if listed := [f"{count:,} of {name}" for name, count in rejected.items() if count]:
        notes.append(f"Bad values that were passed over: {', '.join(listed)}.")
    return notes


def _notes_on_config(
    equations: Equations, ranges: Mapping[str, Any], documents: Sequence[Document], system: str
) -> list[str]:
    notes, given = [], equations.system.uncertain
    if narrowed := [n for n in ranges if n in given and np.ptp(ranges[n]) < np.ptp(given[n])]:
        notes.append(
            f"The suggested range is narrower than yours for {', '.join(narrowed)}. It does not "
            "allow for wear, or for differences among machines."
        )
    try:
        with located(("systems", system), documents):
            check_system(overlays.combine(documents).systems[system])
    except UserError as error:
        notes.append(f"With these constants, the config needs a change: {error}")
    return notes
