"""What was understood of a user's logs, for `manifold-mpc check`."""

from collections.abc import Iterator

from manifold_mpc.config.problem import Problem
from manifold_mpc.policies.logs.importing import Imported
from manifold_mpc.policies.table import census, input_columns


def describe(imported: Imported, problem: Problem) -> Iterator[str]:
    """Yields lines that summarize the imported rows, columns and ranges of values."""
    table, horizon = imported.table, imported.sources[0].horizon
    solved = table[table["status"] == "solved"]
    yield f"{len(table):,} rows, {len(solved):,} solved, each with {horizon} step(s) of inputs"
    counts = census(table)
    splits = ", ".join(f"{count:,} {name}" for name, count in counts["splits"].items())
    yield f"{table['trajectory'].nunique():,} trajectories; rows: {splits}"
    if failures := [
        f"{n:,} {status}" for status, n in counts["statuses"].items() if status != "solved"
    ]:
        yield f"not solved, and not used: {', '.join(failures[:8])}"
    later = set(input_columns(list(problem.inputs), horizon)) - {f"{n}_0" for n in problem.inputs}
    for source in imported.sources:
        matched = ", ".join(
            name if heading == name else f"{name} from {heading!r}"
            for name, heading in source.headings.items()
            if name not in later
        )
        yield f"{source.path.name}: {len(source.table):,} rows; columns {matched}"
    units = {name: unit for source in imported.sources for name, unit in source.units.items()}
    groups = {name: [name] for name in problem.point}
    for name, columns in (
        groups | {n: input_columns([n], horizon) for n in problem.inputs}
    ).items():
        values, unit = solved[columns].to_numpy(), units.get(columns[0], "")
        yield f"{name}: {values.min():.6g} to {values.max():.6g} {unit}".rstrip()
