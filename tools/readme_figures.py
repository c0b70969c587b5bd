"""Draws the two pictures of the README: `python tools/readme_figures.py [FOLDER]`.

Both come from the starter config, which is run in FOLDER, or else in a temporary folder. The rule
graph needs Graphviz.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import manifold_mpc
from manifold_mpc import cli, online

FIGURES = Path(__file__).resolve().parents[1] / "docs/figures"


def draw_closed_loop(controller: manifold_mpc.Controller, file: Path) -> None:
    """Plots the pendulum under the controller and under its MPC, through a set-point change."""
    initial = {"angle": 0.35, "speed": 0.8, "target": [-0.15] * 30 + [0.2]}
    table: pd.DataFrame = online.simulate(controller, initial, steps=55).table
    figure = Figure(figsize=(8.5, 2.7), layout="constrained")
    angle, torque = figure.subplots(1, 2)
    styles = {
        "mpc": {"label": "MPC", "color": "0.75", "linewidth": 4},
        "controller": {"label": "trained network", "color": "C0", "linewidth": 1.3},
    }
    for law, style in styles.items():
        run = table[table["law"] == law]
        angle.plot(run["time"], run["angle"], **style)
        torque.step(run["time"], run["torque"], where="post", **style)
    angle.step(run["time"], run["target"], "k:", where="post", linewidth=1, label="set point")
    bounds = controller.settings["problem"]["inputs"]["torque"]["bounds"]
    torque.hlines(bounds, 0, run["time"].max(), "C3", "--", linewidth=1, label="input bounds")
    angle.set(xlabel="time (s)", ylabel="angle (rad)")
    torque.set(xlabel="time (s)", ylabel="torque (N m)")
    angle.legend(frameon=False, loc="upper center")
    torque.legend(handles=torque.collections, frameon=False, loc=(0.62, 0.75))
    for axes in (angle, torque):
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(file, dpi=130)


def draw_rule_graph(config: Path, file: Path) -> None:
    """Draws the Snakemake rules that a config needs, and how they depend on each other."""
    command = ["snakemake", "-s", cli.SNAKEFILE, "--rulegraph", "dot", "--configfile", config]
    graph = subprocess.run(command, cwd=config.parent, stdout=subprocess.PIPE, check=True).stdout
    # Edges that a longer path implies are left out, or they would hide the rules.
    reduced = subprocess.run(["tred"], input=graph, stdout=subprocess.PIPE, check=True).stdout
    layout = ["dot", "-Tpng", "-Gdpi=90", "-Granksep=0.22", "-o", file]
    subprocess.run(layout, input=reduced, check=True)


def main(folder: Path) -> None:
    config = folder.resolve() / "config.yaml"
    if not config.exists():
        cli.init(folder)
    controller = manifold_mpc.run(config).controller("pendulum")
    draw_closed_loop(controller, FIGURES / "pendulum.png")
    draw_rule_graph(config, FIGURES / "rules.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else temporary))
