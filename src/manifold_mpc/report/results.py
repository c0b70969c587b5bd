"""The records of all systems, as the tables and the page read them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from manifold_mpc.files import Record, read_json
from manifold_mpc.scoring.results import Summary


@dataclass(frozen=True)
class SystemResults:
    structure: Record
    summary: Summary
    studies: dict[str, Record]

    def embeddings(self, kind: str) -> dict[str, Record]:
        """For each parametrization, its first embedding of this kind."""
        return {
            name: found[0]
            for name, view in self.structure["parametrizations"].items()
            if (
                found := [e for e in view["embeddings"] if e["kind"] == kind and "failure" not in e]
            )
        }

    def embedding(self, kind: str) -> Record | None:
        """Of the first parametrization."""
        return next(iter(self.embeddings(kind).values()), None)


@dataclass(frozen=True)
class Results:
    systems: dict[str, SystemResults]
    toy: Record | None


def read_results(systems: Sequence[str], records: Sequence[Path], toy: Sequence[Path]) -> Results:
    """A record lies in its system's folder, or in `studies` below that."""
    own: dict[str, dict[str, Record]] = {name: {} for name in systems}
    for path in records:
        folder = path.parent if path.stem in ("structure", "summary") else path.parents[1]
        own[folder.name][path.stem] = read_json(path)
    found = {
        name: SystemResults(r.pop("structure"), Summary(**r.pop("summary")), r)
        for name, r in own.items()
    }
    return Results(found, read_json(toy[0]) if toy else None)
