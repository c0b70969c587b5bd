"""The `manifold-mpc` command."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from manifold_mpc import __version__
from manifold_mpc.config.loading import FILE_KEY, from_files, workflow_folder
from manifold_mpc.errors import UserError
from manifold_mpc.files import write_text

SNAKEFILE = workflow_folder() / "Snakefile"


def init(folder: Path) -> None:
    config = folder / "config.yaml"
    if config.exists():
        raise UserError(f"{config} exists already, and is left as it is.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"cannot make the folder {folder}: {error.strerror}") from None
    write_text(
        folder / "config.schema.json", (workflow_folder() / "config.schema.json").read_text()
    )
    write_text(config, Path(__file__).with_name("starter.yaml").read_text())
    print(f"Wrote {config}. In its folder, try `manifold-mpc check`, then `manifold-mpc run`.")


def check(file: Path) -> None:
    from manifold_mpc.pipeline.trial import Trial  # slow to import, and `run` does not need them
    from manifold_mpc.pipeline.validation import validate
    from manifold_mpc.pipeline.variants import Variants

    config = validate(from_files([file]))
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
    print(f"{file} is sound." + f" See the {warnings} warning(s) above." * bool(warnings))


def run(file: Path, options: list[str]) -> None:
    pointer = f"{FILE_KEY}={file.resolve()}"
    # Snakemake keeps only the last --config, so ours has to join the user's.
    options = [
        part for o in options for part in (o.split("=", 1) if o.startswith("--config=") else [o])
    ]
    given = [index for index, option in enumerate(options) if option in ("--config", "-C")]
    if given:
        options.insert(given[-1] + 1, pointer)
    else:
        options += ["--config", pointer]
    if not any(
        option.startswith(("--cores", "-c", "--jobs", "-j", "--profile")) for option in options
    ):
        options += ["--cores", "all"]
    os.execv(
        sys.executable, [sys.executable, "-P", "-m", "snakemake", "-s", str(SNAKEFILE), *options]
    )


def _existing(name: str) -> Path:
    if not Path(name).is_file():
        raise UserError(f"there is no file {name}. `manifold-mpc init .` writes a starter config.")
    return Path(name)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="manifold-mpc", description="Explicit controllers from MPC problems."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("init", help="write a starter config.yaml").add_argument("DIR", type=Path)
    checker = commands.add_parser("check", help="validate a config, read its data, try solves")
    checker.add_argument("FILE", nargs="?", default="config.yaml")
    commands.add_parser(
        "run",
        help="run the workflow",
        usage="manifold-mpc run [FILE] [Snakemake's options]",
        description="FILE comes first, and is config.yaml if left out. The default is --cores all.",
    )
    words = list(sys.argv[1:] if arguments is None else arguments)
    passed_on = words[:1] == ["run"] and words[1:] not in (["-h"], ["--help"])
    try:
        if passed_on:
            named = len(words) > 1 and not words[1].startswith("-")
            run(_existing(words[1] if named else "config.yaml"), words[1 + named :])
        elif (parsed := parser.parse_args(words)).command == "init":
            init(parsed.DIR)
        else:
            check(_existing(parsed.FILE))
    except UserError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0
