"""Records the studies that the default run leaves out, from a run of examples/outlook.yaml.

It first runs that example, unless its results are up to date.
"""

from pathlib import Path

from support.command_line import argument_parser
from support.records import Row, csv_file, record, significant
from support.workflows import build, read_table


def history_rows(results: Path) -> list[Row]:
    """Returns the cost ratios of the reactor's controllers that see a history of one sensor."""
    table = read_table(results, "policy_observer").query("system == 'cstr' and not state_noise")
    return [
        {
            "parametrization": row.parametrization,
            "controller": row.controller,
            "cost_ratio": f"{row.cost_ratio:.3f}",
            "worst_cost_ratio": significant(row.worst_cost_ratio),
        }
        for row in table.itertuples()
    ]


def constraint_rows(results: Path) -> list[Row]:
    """Returns each method's largest constraint violation, and how often it changed the input."""
    table = read_table(results, "constraints").query("method != 'implicit_mpc' and not state_noise")
    return [
        {
            "system": row.system,
            "controller": row.controller,
            "method": row.method,
            "largest_violation": significant(row.max_violation, 2),
            "intervention_percent": f"{100 * row.intervention_share:.0f}",
        }
        for row in table.itertuples()
    ]


def guarantee_rows(results: Path) -> list[Row]:
    """Returns each system's lower confidence bound on the share of good runs."""
    return [
        {
            "system": row.system,
            "controller": row.controller,
            "lower_bound_percent": f"{100 * row.lower_bound:.1f}",
        }
        for row in read_table(results, "guarantees").itertuples()
    ]


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    results = build("examples/outlook.yaml", quick=quick)
    for name, rows in {
        "study_history": history_rows(results),
        "study_constraints": constraint_rows(results),
        "study_guarantee": guarantee_rows(results),
    }.items():
        record(csv_file(name, quick=quick), rows)


if __name__ == "__main__":
    main()
