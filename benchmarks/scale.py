"""Measures time and peak memory with every kind of regressor, at the paper's size and beyond.

Up to 40,000 the reactor's policies are solved, and validation has half as many initial states. A
larger size is read from a file of perturbed copies of the last solved policies, so it shows nothing
about accuracy.
"""

import sys
import tempfile
from pathlib import Path

from support import ROOT
from support.command_line import argument_parser
from support.records import Row, csv_file, record
from support.workflows import (
    DEFAULT_CONFIG,
    finished_jobs,
    quick_settings,
    read_table,
    run_workflow,
    write_config,
)

import numpy as np
import pandas as pd

MOST_SOLVED, TRAJECTORY_STEPS = 40_000, 20
CONFIG = """
run:
  systems: [cstr]
  parametrizations: [alpha]
  controllers: [ann_poly, gp_ann, harmonics_poly, pyramids_poly, forest_poly, tuned, auto]
  observers: [poly_gp]
  studies: []
regressors:
  forest: {kind: estimator, estimator: sklearn.ensemble.ExtraTreesRegressor}
controllers:
  forest_poly: {encoder: forest, decoder: poly}
"""


def write_copies(source: Path, file: Path, count: int) -> None:
    """Writes a log of `count` policies, which are those of `source` at slightly other points."""
    table = pd.read_csv(source).query("split != 'unseen'")
    copies = [
        table.assign(trajectory=table["trajectory"] + number * len(table))
        for number in range(count // len(table) + 1)
    ]
    log = pd.concat(copies)[:count]
    log[["C_A", "T_r", "r"]] += np.random.default_rng(0).normal(scale=1e-3, size=(count, 3))
    log.drop(columns=["split", "iterations"]).to_csv(file, index=False, float_format="%.8g")


def measure(folder: Path, sizes: list[int], *, quick: bool) -> list[Row]:
    """Runs the workflow once for each number of policies, from the smallest to the largest."""
    rows, times, solved = [], [], Path()
    for size in sizes:
        here = folder / str(size)
        here.mkdir()
        (here / "regressors.yaml").write_text(CONFIG)
        files = [here / "regressors.yaml"]
        if size > MOST_SOLVED:
            write_copies(solved, here / "log.csv", size)
            system = {"data": "log.csv"}
        else:
            sampling = {"trajectories": size // TRAJECTORY_STEPS, "unseen": 100}
            system = {"sampling": sampling, "stress": {"starts": size // 2}}
            solved = here / "results/cstr/policies.csv"
        files.append(write_config(here / "size.yaml", {"systems": {"cstr": system}}))
        if quick:
            files.append(write_config(here / "quick.yaml", quick_settings(ROOT / DEFAULT_CONFIG)))
        times.append(run_workflow(here, "--configfile", *files))
        statuses = read_table(here / "results", "controllers")["status"]
        if (statuses != "fitted").any():
            sys.exit(f"With {size} policies, a fit {statuses[statuses != 'fitted'].iloc[0]}")
        largest = max(finished_jobs(here / "results"), key=lambda job: job.peak_mib)
        rows.append(
            {
                "policies": size,
                "wall_seconds": round(times[-1]),
                "ratio": f"{times[-1] / times[0]:.1f}",
                "peak_mib": round(largest.peak_mib),
                "largest_job": largest.name,
            }
        )
    return rows


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument(
        "sizes", nargs="*", type=int, metavar="POLICIES", help="default: 4000 40000"
    )
    options = parser.parse_args()
    sizes = sorted(set(options.sizes)) or ([120] if options.quick else [4000, 40_000])
    if sizes[0] > MOST_SOLVED:
        parser.error(f"the smallest size must be at most {MOST_SOLVED}, as larger ones copy it")
    with tempfile.TemporaryDirectory() as temporary:
        rows = measure(Path(temporary), sizes, quick=options.quick)
    record(csv_file("scale", quick=options.quick), rows)


if __name__ == "__main__":
    main()
