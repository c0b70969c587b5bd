"""`auto`, `tuned` and do-mpc's network on examples/plants, checked by independent.py.

    python benchmarks/plants.py [NAME ...] [--only-run | --only-check]

It runs the workflow for `auto`, timed, and again for `tuned`, and then prints a table. To time a
plant afresh, delete its results. It exits with 1 if a `pass` is refuted, and otherwise with 2 if a
workflow failed or a controller could not be checked.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ENVIRONMENT = dict(os.environ)  # the workflow's, before independent.py limits the threads

from independent import Audit, Findings, add_sizes

import do_mpc_network
from audit.problem import read_config
from audit.reference import digest

ROOT = Path(__file__).resolve().parents[1]
PLANTS = ROOT / "examples" / "plants"
REFUTED, INCOMPLETE = 1, 2
COLUMNS = (
    "plant",
    "controller",
    "verdict",
    "wall time",
    "cost ratio",
    "worst start",
    "runs over a limit",
    "largest overstep",
    "end as the MPC",
    "further runs over a limit",
    "independent check",
)
LEGEND = """\
A limit counts where the MPC keeps it. For the further runs, the brackets hold how many of those \
put to the MPC it confirmed, out of how many; an infeasible start confirms nothing. A wall time \
with ≥ is of a run that found part of its work done."""


class Example:
    def __init__(self, config: Path) -> None:
        settings = read_config(config)
        self.config = config
        (self.system,) = settings["systems"]
        self.results = (config.parent / settings["results"]).resolve()
        self.timing = self.results / "wall_time.json"

    def folder(self, controller: str) -> Path:
        return self.results / self.system / "alpha" / "controllers" / controller

    def snakemake(self, *overlays: Path) -> None:
        command = [sys.executable, "-m", "snakemake", "--cores", "2", "--configfile", self.config]
        subprocess.run(
            [*command, *overlays], cwd=ROOT, env=ENVIRONMENT, stdout=sys.stderr, check=True
        )

    def fingerprint(self) -> str:
        return digest((self.folder("auto") / "controller.c").read_bytes())

    def wall_time(self) -> str:
        """Empty unless the stored time is of the run that made the present `auto`."""
        if not self.timing.exists():
            return ""
        stored = json.loads(self.timing.read_text())
        if stored["controller"] != self.fingerprint():
            return ""
        return f"{'' if stored['from_scratch'] else '≥ '}{stored['seconds'] / 60:.1f} min"

    def run(self) -> None:
        from_scratch, began = not (self.results / self.system).exists(), time.perf_counter()
        self.snakemake()
        stored = {"seconds": time.perf_counter() - began, "from_scratch": from_scratch}
        if from_scratch or not self.wall_time():
            self.timing.write_text(json.dumps(stored | {"controller": self.fingerprint()}))
        with tempfile.TemporaryDirectory() as folder:
            overlay = Path(folder) / "with_tuned.yaml"
            overlay.write_text("run: {controllers: [auto, tuned]}\n")
            self.snakemake(overlay)

    def verdict(self, controller: str) -> str:
        with (self.results / "tables" / "verdicts.csv").open(encoding="utf-8", newline="") as file:
            for line in csv.DictReader(file):
                key = line["system"], line["parametrization"], line["controller"]
                if key == (self.system, "alpha", controller):
                    return line["verdict"]
        raise ValueError("verdicts.csv has no row for it")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def figures(found: Findings) -> list[str]:
    further = f"{found.suspects} of {found.further}"
    if found.suspects:
        further += f" ({found.confirmed} of {found.suspects - found.unasked})"
    return [
        f"{found.cost_ratio:.4f}",
        f"{found.worst_ratio:.3f}",
        f"{found.broken} of {len(found.sample)}",
        f"{found.overstep:.2g}",
        f"{found.arrived} of {len(found.sample)}",
        further,
    ]


def check(example: Example, options: argparse.Namespace, notes: list[str]) -> set[int]:
    """Prints a plant's rows, adds to the notes, and returns what went wrong."""
    audit, troubles = Audit(example.config, example.system, options.cache), set()
    for name in ("auto", "tuned", "do-mpc"):
        label, verdict = f"{example.system}, {name}", ""
        try:
            if name == "do-mpc":
                policies = example.results / example.system / "policies.csv"
                controller = do_mpc_network.trained(
                    audit.problem, policies, options.cache, options.epochs
                )
            else:
                verdict, controller = example.verdict(name), audit.compiled(example.folder(name))
            found = audit.check(controller, options.starts, options.further, options.asked)
        except ImportError as error:
            notes.append(f"do-mpc is left out ({error}): pip install '.[benchmarks]'")
            continue
        except (OSError, ValueError, subprocess.CalledProcessError) as error:
            notes.append(f"{label} is not checked: {error}")
            troubles.add(INCOMPLETE)
            continue
        outcome = "misses the goal" if found.faults() else "meets the goal"
        if verdict == "pass" and found.faults():
            outcome = "**refutes the pass**"
            notes.append(f"{label} passed, yet shows {'; '.join(found.faults())}")
            troubles.add(REFUTED)
        if found.cheaper:
            notes.append(f"{label} is over 1% cheaper than the MPC in {found.cheaper} run(s)")
        if lost := found.passed_over["lost"]:
            notes.append(f"{example.system}: {lost} start(s) set aside, which the MPC loses")
        title = "do-mpc's network" if name == "do-mpc" else f"`{name}`"
        wall_time = example.wall_time() if name == "auto" else ""
        row(example.system, title, verdict, wall_time, *figures(found), outcome)
    return troubles


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: every plant")
    part = parser.add_mutually_exclusive_group()
    part.add_argument("--only-run", action="store_true", help="run and time the workflow")
    part.add_argument("--only-check", action="store_true", help="check the results as they are")
    parser.add_argument("--epochs", type=int, default=do_mpc_network.EPOCHS, help="for do-mpc")
    add_sizes(parser)
    options = parser.parse_args()
    known = {path.stem: path for path in sorted(PLANTS.glob("*.yaml"))}
    if unknown := set(options.names) - known.keys():
        parser.error(f"no plant {', '.join(sorted(unknown))}; there are {', '.join(known)}")
    examples = [Example(known[name]) for name in options.names or known]
    notes: list[str] = []
    troubles: set[int] = set()
    for example in [] if options.only_check else list(examples):
        try:
            example.run()
        except subprocess.CalledProcessError:
            notes.append(f"{example.system} is not checked: its workflow failed")
            troubles.add(INCOMPLETE)
            examples.remove(example)
    if not options.only_run:
        row(*COLUMNS)
        row(*["---"] * len(COLUMNS))
        for example in examples:
            troubles |= check(example, options, notes)
        print(f"\n{LEGEND}\n")
    for note in dict.fromkeys(notes):
        print(f"- {note}")
    return min(troubles, default=0)


if __name__ == "__main__":
    sys.exit(main())
