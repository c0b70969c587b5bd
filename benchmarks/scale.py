"""Time and peak memory with every regressor, at the paper's size and beyond.

    python benchmarks/scale.py [4000] [40000] [400000]

Up to 40,000 the reactor's policies are solved, and the stress test has half as many starts. A
larger size comes from a file of jittered copies of the last run's policies: it shows no accuracy.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from common import header, jobs, row, workflow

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


def write_data(source: Path, path: Path, count: int) -> None:
    table, rng = pd.read_csv(source).query("split != 'unseen'"), np.random.default_rng(0)
    copies = range(-(-count // len(table)))
    big = pd.concat(
        [table.assign(trajectory=table["trajectory"] + k * len(table)) for k in copies]
    )[:count]
    big[["C_A", "T_r", "r"]] += rng.normal(0, 1e-3, (count, 3))
    big.drop(columns=["split", "iterations"]).to_csv(path, index=False, float_format="%.8g")


def main(folder: Path, sizes: list[int]) -> None:
    header("policies", "wall time, s", "against the first", "slowest job", "largest job")
    times, solved = [], Path()
    for size in sizes:
        here, config = folder / str(size), yaml.safe_load(CONFIG)
        here.mkdir()
        if size > 40_000:
            write_data(solved, here / "log.csv", size)
            config["systems"] = {"cstr": {"data": "log.csv"}}
        else:
            sampling = {"trajectories": size // 20, "unseen": 100}
            config["systems"] = {"cstr": {"sampling": sampling, "stress": {"starts": size // 2}}}
            solved = here / "results/cstr/policies.csv"
        (here / "mine.yaml").write_text(yaml.safe_dump(config))
        times.append(workflow(here, "--configfile", "mine.yaml"))
        if not (pd.read_csv(here / "results/tables/controllers.csv")["status"] == "fitted").all():
            raise RuntimeError("a fit failed")
        slowest, largest = (
            max(jobs(here / "results"), key=lambda job, i=i: job[i]) for i in (1, 2)
        )
        row(
            f"{size:,}",
            f"{times[-1]:.0f}",
            f"{times[-1] / times[0]:.1f}",
            f"{slowest[0]}, {slowest[1]:.0f} s",
            f"{largest[0]}, {largest[2]:.0f} MiB",
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), [int(size) for size in sys.argv[1:]] or [4000, 40_000])
