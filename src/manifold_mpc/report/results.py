"""The records of all systems, as the tables and the page read them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from manifold_mpc.files import Record, read_json
from manifold_mpc.scoring.results import Summary


def uses_paper_methods(summary: Summary) -> bool:
    """Returns whether a run is about embeddings and regressors, and not about `auto` alone."""
    kinds = {entry.recipe.kind for entry in summary.controllers}
    return kinds != {"auto"} or bool(summary.observers)


@dataclass(frozen=True)
class SystemResults:
    """One system's records: its structure, its controllers' scores and its studies."""

    structure: Record
    summary: Summary
    studies: dict[str, Record]

    @property
    def in_paper_study(self) -> bool:
        """Whether the paper's study applies: it has claims on this system, or uses its methods."""
        return "controls" in self.structure or uses_paper_methods(self.summary)

    def embeddings(self, kind: str) -> dict[str, Record]:
        """Returns the first embedding of this kind for each parametrization."""
        return {
            name: found[0]
            for name, view in self.structure["parametrizations"].items()
            if (
                found := [e for e in view["embeddings"] if e["kind"] == kind and "failure" not in e]
            )
        }

    def embedding(self, kind: str) -> Record | None:
        """Returns the first parametrization's first embedding of this kind."""
        return next(iter(self.embeddings(kind).values()), None)


@dataclass(frozen=True)
class Results:
    """The records of all systems, and of the paper's example of the informed metric."""

    systems: dict[str, SystemResults]
    toy: Record | None


def read_results(systems: Sequence[str], records: Sequence[Path], toy: Sequence[Path]) -> Results:
    """Reads the records, each of which lies in its system's folder or in `studies` below it."""
    own: dict[str, dict[str, Record]] = {name: {} for name in systems}
    for path in records:
        folder = path.parent if path.stem in ("structure", "summary") else path.parents[1]
        own[folder.name][path.stem] = read_json(path)
    found = {
        name: SystemResults(r.pop("structure"), Summary(**r.pop("summary")), r)
        for name, r in own.items()
    }
    return Results(found, read_json(toy[0]) if toy else None)
