"""The `manifold-mpc` command."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from manifold_mpc.commissioning.commands import compare, identify, replay, verify
from manifold_mpc.config.reading.loading import from_files, workflow_folder
from manifold_mpc.errors import UserError
from manifold_mpc.files import write_text
from manifold_mpc.pipeline.launch import (
    SNAKEFILE as SNAKEFILE,  # examples/module imports it from here
)
from manifold_mpc.pipeline.launch import command
from manifold_mpc.platforms import require_posix
from manifold_mpc.version import __version__

# Each has `add_parser(commands)`, and sets a `handler` that returns the exit status.
_COMMISSIONING: tuple[ModuleType, ...] = (verify, identify, replay, compare)


def init(folder: Path) -> None:
    """Writes a starter config and the schema for editors into a folder."""
    config = folder / "config.yaml"
    if config.exists():
        raise UserError(f"{config} exists already, and is left as it is.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"cannot make the folder {folder}: {error.strerror}") from None
    write_text(
        folder / "config.schema.json", (workflow_folder() / "config.schema.json").read_text("utf-8")
    )
    write_text(config, Path(__file__).with_name("starter.yaml").read_text("utf-8"))
    print(f"Wrote {config}. In its folder, try `manifold-mpc check`, then `manifold-mpc run`.")


def check(file: Path, overlays: Sequence[Path] = ()) -> None:
    """Validates a config, reads its data, solves a few MPC problems, and prints the findings."""
    # These are slow to import. `run` needs none, and a mistake in the config is reported first.
    from manifold_mpc.pipeline.validation import validate

    config = validate(from_files([file, *overlays]))

    from manifold_mpc.pipeline.planning.variants import Variants
    from manifold_mpc.pipeline.trial import Trial

    variants, warnings = Variants(config), 0
    for name in config.run.systems:
        views, autos = len(config.views(name)), [v.auto for v in variants.controllers.values()]
        try:
            trial = Trial(
                config.systems[name], views * len(variants.maps), views * sum(map(bool, autos))
            )
        except UserError as error:
            raise UserError(f"{file}: systems.{name}: {error}") from None
        lines = [*trial.lines, *[f"warning: {each}" for each in trial.warnings]]
        print(f"{name}: " + "\n  ".join(lines), flush=True)
        warnings += len(trial.warnings)
    remark = f" See the {warnings} warning(s) above." if warnings else ""
    print(f"{file} is sound.{remark}")


def run(file: Path, options: list[str]) -> None:
    """Replaces this process with Snakemake, running the workflow on a config."""
    os.execve(sys.executable, *command(file, options))


def export(file: Path, target: str, name: str | None, folder: Path) -> None:
    """Writes a saved controller as C or as an FMU, and prints what was written."""
    from manifold_mpc.export import saved

    print("\n".join(saved.export(file, target, name, folder)))


def _existing(name: str) -> Path:
    if not Path(name).is_file():
        raise UserError(f"there is no file {name}. `manifold-mpc init .` writes a starter config.")
    return Path(name)


def _file_and_options(words: list[str]) -> tuple[str, list[str]]:
    """The file comes first, or is the one YAML file among options that name no other."""
    if words and not words[0].startswith("-"):
        return words[0], words[1:]
    files = [word for word in words if word.endswith((".yaml", ".yml")) and "=" not in word]
    if len(files) == 1 and not any("configfile" in word or "profile" in word for word in words):
        return files[0], [word for word in words if word not in files]
    return "config.yaml", words


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs the command that the arguments name, and returns the exit status."""
    parser = argparse.ArgumentParser(
        prog="manifold-mpc",
        description=(
            "Solve an MPC problem offline, train an explicit controller that imitates it, and "
            "validate that controller in closed loop."
        ),
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    starter = commands.add_parser(
        "init",
        help="write a starter config.yaml",
        description="Write a config.yaml with an example plant, and its schema for editors.",
    )
    starter.add_argument("DIR", type=Path, help="the folder to write to, which is made if needed")
    checker = commands.add_parser(
        "check",
        help="check a config before running it",
        description="Validate a config, read its data files, solve the MPC at a few initial "
        "states, and estimate how long a run will take.",
    )
    checker.add_argument(
        "FILE", nargs="?", default="config.yaml", help="the config file (default: config.yaml)"
    )
    checker.add_argument(
        "--configfile",
        type=Path,
        nargs="+",
        default=[],
        metavar="OVERLAY",
        help="configs to lay over FILE, such as the one that `identify` writes",
    )
    runner = commands.add_parser(
        "run",
        help="solve the MPC, train and validate the controllers, and write the report",
        usage="manifold-mpc run [FILE] [options] [Snakemake's options]",
        description=(
            "Solve the MPC, train and validate the controllers, and write the report. FILE is the "
            "config file (default: config.yaml). Other options go to Snakemake, such as --cores N "
            "(default: all) and --dry-run."
        ),
    )
    for flag, meaning in (
        ("--require-pass", "exit with status 3 if a system has no controller that passes"),
        ("--snakemake-output", "show Snakemake's own output in place of the progress display"),
    ):
        runner.add_argument(flag, action="store_true", help=meaning)
    exporter = commands.add_parser(
        "export",
        help="write a saved controller as C or as an FMU",
        description="Write a saved controller as C source code or as a Functional Mock-up Unit.",
    )
    exporter.add_argument("CONTROLLER", type=Path, help="the controller.npz file to export")
    exporter.add_argument("--to", choices=["c", "fmu"], default="c", help="the format (default: c)")
    exporter.add_argument(
        "--name",
        help="the name of the files, and the prefix of every C symbol (default: the system's name)",
    )
    exporter.add_argument(
        "--output",
        type=Path,
        default=Path(),
        metavar="DIR",
        help="the folder to write to (default: the current folder)",
    )
    for module in _COMMISSIONING:
        module.add_parser(commands)
    words = list(sys.argv[1:] if arguments is None else arguments)
    passed_on = words[:1] == ["run"] and words[1:] not in (["-h"], ["--help"])
    try:
        if passed_on:
            require_posix("`manifold-mpc run`")
            file, options = _file_and_options(words[1:])
            run(_existing(file), options)
        elif (parsed := parser.parse_args(words)).command == "init":
            init(parsed.DIR)
        elif parsed.command == "export":
            export(parsed.CONTROLLER, parsed.to, parsed.name, parsed.output)
        elif parsed.command == "check":
            require_posix("`manifold-mpc check`")
            check(_existing(parsed.FILE), parsed.configfile)
        else:
            return int(parsed.handler(parsed))
    except UserError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0
