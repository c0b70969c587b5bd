"""What each job made and from what, kept in the results folder.

Snakemake keeps its own record in the working directory. From any other directory that record is
missing or out of date, and a changed config would rerun nothing. Nor does it notice damage.
"""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from manifold_mpc.errors import UserError
from manifold_mpc.files import read_json, write_json
from manifold_mpc.pipeline.provenance.fingerprints import current_digest

_FOLDER = ".made_from"
_PLANNED = "MANIFOLD_MPC_PLANNED"
# The stems of the files that users take away. Others may be deleted to save space.
_DELIVERED = ("controller", "observer", "policies", "summary")


@dataclass(frozen=True)
class Receipt:
    """The record of one job: digests of its settings, its inputs and its outputs."""

    results: Path
    job: str

    @classmethod
    def of_job(cls, results: Path, rule: str, wildcards: Mapping[str, str]) -> "Receipt":
        """Returns the receipt of a rule's job. The order of the wildcards does not matter."""
        return cls(results, "/".join([rule, *[wildcards[name] for name in sorted(wildcards)]]))

    @classmethod
    def at(cls, path: Path) -> "Receipt":
        """Returns the receipt that has this `path`."""
        folder = next(parent for parent in path.parents if parent.name == _FOLDER)
        return cls(folder.parent, path.relative_to(folder).with_suffix("").as_posix())

    @property
    def path(self) -> Path:
        return self.results / _FOLDER / f"{self.job}.json"

    def digests(self, paths: Iterable[Path]) -> dict[str, str | None]:
        """Returns the digest of each of these files, or in these folders, among the results."""
        return {
            file.relative_to(self.results).as_posix(): current_digest(file)
            for path in paths
            if path.is_relative_to(self.results)
            for file in _files_in(path)
        }

    def sign(self, settings: str, inputs: dict[str, str | None], outputs: Iterable[Path]) -> None:
        """Records that the job made these outputs from these settings and inputs."""
        record = {"settings": _digest(settings), "inputs": inputs, "outputs": self.digests(outputs)}
        write_json(self.path, record)

    def require_planned(self, settings: str) -> None:
        """Raises UserError unless these are the settings that the run began with.

        On a cluster, each job reads the config and digests the user's files again.
        """
        file = os.environ.get(_PLANNED)
        if file and read_json(Path(file)).get(self.job) not in (None, _digest(settings)):
            raise UserError(
                "the config, or a file that it depends on, has changed since the run began. "
                "Start the run again."
            )


class Ledger:
    """The jobs that a run needs, and whether the results folder holds what each of them makes."""

    def __init__(self, results: Path) -> None:
        self._results = results
        self._settings: dict[str, str] = {}
        self._digests: dict[str, str | None] = {}
        self.damaged: set[Path] = set()
        """Results that are not as their jobs wrote them."""

    def is_current(self, receipt: Receipt, settings: str) -> bool:
        """Notes that the run needs this job, and says whether its results can be kept."""
        self._settings[receipt.job] = _digest(settings)
        return self._holds(receipt.job)

    def publish(self) -> None:
        """Tells the jobs their planned settings. The caller must hold the folder's lock."""
        write_json(file := self._results / _FOLDER / ".planned", self._settings)
        os.environ[_PLANNED] = str(file.absolute())

    def outdated(self) -> list[str]:
        """Returns the needed jobs whose results are missing, damaged or made from other inputs."""
        self._digests.clear()
        return [job for job in self._settings if not self._holds(job)]

    def _holds(self, job: str) -> bool:
        try:
            record = read_json(Receipt(self._results, job).path)
            if record["settings"] != self._settings[job]:
                return False
            inputs = self._differing(record["inputs"])
            outputs = self._differing(record["outputs"])
        except (OSError, ValueError, KeyError, TypeError, AttributeError):  # missing or damaged
            return False
        self.damaged.update(file for file in outputs if file.exists())
        return not (inputs or outputs)

    def _differing(self, recorded: dict[str, str | None]) -> list[Path]:
        for name in recorded.keys() - self._digests.keys():
            self._digests[name] = current_digest(self._results / name)
        files = [
            self._results / name for name, was in recorded.items() if self._digests[name] != was
        ]
        return [file for file in files if file.exists() or file.stem in _DELIVERED]


def _digest(settings: str) -> str:
    return hashlib.sha256(settings.strip().encode()).hexdigest()


def _files_in(path: Path) -> Iterator[Path]:
    """The file itself, or a folder's files without the hidden ones, which are Snakemake's."""
    if path.is_dir():
        yield from (file for file in sorted(path.rglob("[!.]*")) if file.is_file())
    else:
        yield path
