"""The inputs that all closed-loop studies share."""

from dataclasses import dataclass
from pathlib import Path

from manifold_mpc.config.evaluation import Studies
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.runtime.controller import Controller
from manifold_mpc.simulation.runs import ScoringBaseline


@dataclass(frozen=True)
class StudyContext:
    """The controller under study, its MPC, and the MPC's runs to compare it with."""

    controller: Controller
    """The recommended one."""
    mpc: MPC
    baselines: dict[str, ScoringBaseline]
    """`noisy`, which controllers were ranked on, and as needed `quiet` and `guarantee`."""
    settings: Studies
    seed: int


def join_shards(files: dict[str, Path]) -> dict[str, ScoringBaseline]:
    """Loads the MPC's runs, and joins `guarantee-000`, `guarantee-001`... into `guarantee`."""
    groups: dict[str, list[Path]] = {}
    for name, path in files.items():
        groups.setdefault(name.partition("-")[0], []).append(path)
    return {name: ScoringBaseline.load(*paths) for name, paths in groups.items()}
