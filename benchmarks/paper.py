"""Records the paper's tables: the reactor, the linear problems, the claims and two studies.

It first runs the default workflow, as `make` does, unless its results are up to date.
"""

from pathlib import Path

from support.command_line import argument_parser
from support.records import Row, csv_file, record, significant
from support.workflows import DEFAULT_CONFIG, build, read_table

REACTOR = "cstr"
CONTROLLER = ["system", "parametrization", "controller"]
OUTCOMES = ("holds", "partly", "does not hold", "not tested")
SITUATIONS = {"steady": "steady operation", "after_change": "after a set-point change"}
GUESSES = {
    "cold": "none (cold start)",
    "shifted": "the last solution, shifted",
    "predicted": "the predicted policy",
}
STRATEGIES = {
    "explicit_policy": "the predicted policy",
    "implicit_policy": "the MPC's policy",
    "hold_first_move": "the first input, held",
}


def reactor_rows(results: Path) -> list[Row]:
    """Returns each controller's verdict, cost ratios and error in the first control input."""
    errors = read_table(results, "policy_mse").query("split == 'unseen' and step == 0")
    verdicts = read_table(results, "verdicts").merge(errors, how="left", on=CONTROLLER)
    return [
        {
            "controller": row.controller,
            "parametrization": row.parametrization,
            "verdict": row.verdict,
            "cost_ratio": f"{row.cost_ratio:.3f}",
            "worst_cost_ratio": significant(row.worst_cost_ratio, 4),
            "first_input_mse": significant(row.mse, 2),
        }
        for row in verdicts[verdicts["system"] == REACTOR].itertuples()
    ]


def linear_rows(results: Path) -> list[Row]:
    """Returns each linear problem's dimension, the errors of 1-D laws, and two verdicts."""
    verdicts = read_table(results, "verdicts").set_index(["system", "controller"])["verdict"]
    verdicts = verdicts.sort_index()
    rows = []
    for system, table in read_table(results, "law").groupby("system", sort=False):
        if system == REACTOR:
            continue
        laws = table.set_index("embedding")
        rows.append(
            {
                "system": system,
                "dimension": f"{laws.at['dmaps', 'dimension']:.0f}",
                "dmaps_error": f"{laws.at['dmaps', 'one_dimensional_error']:.3f}",
                "pca_error": f"{laws.at['pca', 'one_dimensional_error']:.3f}",
                "tuned_verdict": verdicts.loc[[(system, "tuned")]].iloc[0],
                "auto_verdict": verdicts.loc[[(system, "auto")]].iloc[0],
            }
        )
    return rows


def claim_counts(results: Path) -> list[Row]:
    """Returns how many of the paper's claims have each outcome."""
    counts = read_table(results, "claims")["verdict"].value_counts()
    return [{"verdict": outcome, "claims": counts.get(outcome, 0)} for outcome in OUTCOMES]


def missed_claims(results: Path) -> list[Row]:
    """Returns the claims that hold only partly or not at all."""
    claims = read_table(results, "claims").query("verdict in ['partly', 'does not hold']")
    return claims[["system", "claim", "verdict", "measured"]].to_dict("records")


def warm_start_rows(results: Path) -> list[Row]:
    """Returns the reactor's mean solve time from each kind of initial guess."""
    return [
        {
            "controller": row.controller,
            "guess": GUESSES[row.start],
            "situation": SITUATIONS[row.situation],
            "milliseconds": significant(1e3 * row.seconds, 2),
        }
        for row in read_table(results, "warm_start").query("system == 'cstr'").itertuples()
    ]


def sparse_feedback_rows(results: Path) -> list[Row]:
    """Returns the reactor's cost ratio for each interval between measurements."""
    table = read_table(results, "sparse_feedback").query("system == 'cstr' and interval > 1")
    return [
        {
            "controller": row.controller,
            "strategy": STRATEGIES[row.strategy],
            "interval": row.interval,
            "cost_ratio": f"{row.cost_ratio:.3f}",
        }
        for row in table.itertuples()
    ]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument(
        "--results", type=Path, help="read this finished default run of the present commit"
    )
    options = parser.parse_args()
    results = options.results or build(DEFAULT_CONFIG, quick=options.quick)
    tables = {
        "paper_reactor": reactor_rows(results),
        "paper_linear": linear_rows(results),
        "paper_claim_counts": claim_counts(results),
        "paper_missed_claims": missed_claims(results),
        "study_warm_start": warm_start_rows(results),
        "study_sparse_feedback": sparse_feedback_rows(results),
    }
    if empty := [name for name in ("paper_reactor", "paper_linear") if not tables[name]]:
        parser.error(f"{results} is not a run of the default config: it gives no {empty[0]}")
    for name, rows in tables.items():
        record(csv_file(name, quick=options.quick), rows)


if __name__ == "__main__":
    main()
