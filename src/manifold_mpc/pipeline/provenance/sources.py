"""The user's files that a job reads, which must stay as they were when the run digested them."""

import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from manifold_mpc.config.problem import Problem
from manifold_mpc.config.regressors import Estimator
from manifold_mpc.errors import UserError
from manifold_mpc.model.imported import file_tracking
from manifold_mpc.model.symbols import build_scope, files_read
from manifold_mpc.pipeline.provenance.fingerprints import current_digest, file_digest

_STARTED = "MANIFOLD_MPC_STARTED"

Sources = dict[str, str | None]
"""The digest of each file, or None for one that the run itself may write."""


def note_start() -> None:
    """Tells the jobs when the run began to digest the user's files."""
    os.environ[_STARTED] = str(time.time_ns())


def model_sources(problem: Problem, results: Path) -> Sources:
    """Returns the files that a problem is built from, with their digests."""
    files = files_read(problem)
    digests = digested(files)
    return digests | dict.fromkeys(map(_name, _written_by_the_run(problem, files, results)))


def estimator_sources(settings: Estimator) -> tuple[Sources, list[str]]:
    """Returns the user's modules behind an estimator, and the digests of the files that they name.

    The estimator may write such a file while it is fitted, so a change to one does not stop a job.
    """
    from manifold_mpc.regressors.estimator_import import estimator_files  # slow to import

    files = estimator_files(settings)
    modules = digested([file for file in files if file.suffix == ".py"])
    others = digested([file for file in files if file.suffix != ".py"])
    return modules, [digest for digest in others.values() if digest]


def digested(files: list[Path]) -> Sources:
    """Returns each file's digest, or raises UserError if one cannot be read."""
    try:
        return {_name(file): file_digest(file) for file in files}
    except OSError as error:
        raise UserError(f"cannot read {error.filename}: {error.strerror}") from None


@contextmanager
def unchanged(sources: Mapping[str, str | None]) -> Iterator[None]:
    """Raises UserError unless the files have these digests for the whole of the block.

    An edit that is undone before the block ends still shows in the time of the file's last change.
    """
    expected = {Path(name): digest for name, digest in sources.items() if digest}
    stamps = {file: _stamp(file) for file in expected}
    _refuse([file for file, digest in expected.items() if current_digest(file) != digest])
    file_tracking.opened_by_models.clear()
    try:
        yield
    finally:  # an edit is also the likely cause of any other error
        _refuse([file for file, stamp in stamps.items() if _stamp(file) != stamp])
    others = file_tracking.opened_by_models - {Path(name).resolve() for name in sources}
    _refuse(sorted(filter(_is_new, others)))


def _refuse(changed: list[Path]) -> None:
    if changed:
        raise UserError(
            f"{', '.join(map(_name, changed))} changed during the run, so this job's results are "
            "not kept. Start the run again."
        )


def _name(file: Path) -> str:
    """Relative to the working directory where it lies inside, so that a project can be moved."""
    return str(file.relative_to(Path.cwd()) if file.is_relative_to(Path.cwd()) else file)


def _stamp(file: Path) -> list[tuple[int, ...]] | None:
    """Changes whenever the file is written or replaced, or a link on the way to it is."""
    try:
        with file.open("rb") as opened:  # a network file system answers `stat` from its cache
            found = [os.fstat(opened.fileno())]
        found += [path.lstat() for path in (file, *file.parents) if path.is_symlink()]
    except OSError:
        return None
    return [(each.st_ino, each.st_size, each.st_mtime_ns, each.st_ctime_ns) for each in found]


def _is_new(file: Path) -> bool:
    """Whether a file that has no digest appeared, changed or vanished since the run began."""
    if _STARTED not in os.environ:
        return False
    return not file.exists() or file.stat().st_ctime_ns > int(os.environ[_STARTED])


def _written_by_the_run(problem: Problem, files: list[Path], results: Path) -> list[Path]:
    """The files that a Python model names but that it writes itself, or that are results."""
    given = [problem.function_file, problem.starts and problem.starts.log]
    named = [file for file in files[1:] if file.suffix != ".py" and str(file) not in given]
    if not (problem.python and named):
        return []
    stamps, folder = {file: _stamp(file) for file in named}, results.resolve()
    time.sleep(file_tracking.CLOCK_TICK)
    build_scope(problem)
    holds_only_results = not files[0].is_relative_to(folder)
    return [
        file
        for file in named
        if _stamp(file) != stamps[file] or (holds_only_results and file.is_relative_to(folder))
    ]
