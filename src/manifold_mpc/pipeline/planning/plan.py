"""Which parts of the work apply to each system of a config."""

import math
from collections.abc import Iterator

from manifold_mpc.config.controllers import Auto
from manifold_mpc.config.root import Config
from manifold_mpc.config.sampling import Choice, history_of
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.ocp.quadratic import seems_quadratic
from manifold_mpc.pipeline.planning.variants import Variants

_GUARANTEE_SHARD = 100
_SURVEY_SHARD = 1000


class Plan:
    def __init__(self, config: Config) -> None:
        self.config, self.variants = config, Variants(config)
        self.systems = config.run.systems
        self.modelled = [name for name in self.systems if config.systems[name].has_model]
        self.imported = [name for name in self.systems if config.systems[name].data]
        self._shard_sizes: dict[str, int] = {}
        self.solved = [name for name in self.systems if name not in self.imported]

    def shard_size(self, system: str) -> int:
        if system not in self._shard_sizes:
            settings = self.config.systems[system]
            quick = (
                settings.has_model
                and settings.solver.name == "auto"
                and seems_quadratic(Model(settings))
            )
            self._shard_sizes[system] = settings.sampling.shard_size or (20_000 if quick else 500)
        return self._shard_sizes[system]

    def shards(self, system: str) -> dict[str, tuple[str, int, int]]:
        """Each shard's group and its range of starts."""
        settings = self.config.systems[system]
        size = max(1, self.shard_size(system) // settings.sampling.length)
        return {
            f"{group}-{first // size:04}": (group, first, min(first + size, count))
            for group, count in settings.sampling.starts(len(settings.point)).items()
            for first in range(0, count, size)
        }

    def surveys(self, system: str, share: float = 1.0) -> dict[str, tuple[int, int]]:
        """Each shard's number of starts, and of those that the MPC runs from."""
        stress = self.config.systems[system].stress
        count = -(-stress.starts // _SURVEY_SHARD) if system in self.modelled else 0
        starts, sample = math.ceil(share * stress.starts), math.ceil(share * stress.sample)
        return {f"{k:03}": ((starts + k) // count, -(-sample // count)) for k in range(count)}

    def practice(self, system: str) -> dict[str, tuple[int, int]]:
        """The same for `auto`, before its first round and in each."""
        return self.surveys(system, 0.5)

    def auto(self, controller: str) -> Auto:
        settings = self.variants.controllers[controller].auto
        assert settings
        return settings

    def rounds(self, system: str, controller: str) -> int:
        settings, capped = self.auto(controller), bool(self.config.systems[system].goal.weights)
        return settings.rounds + max(settings.shrink, capped) if system in self.modelled else 1

    def each(self, system: str, section: str) -> Iterator[tuple[str, str]]:
        """Every parametrization with every name of `controllers`, `observers` or `embeddings`."""
        names = (
            self.config.run.embeddings
            if section == "embeddings"
            else getattr(self.variants, section)
        )
        return ((view, name) for view in self.config.views(system) for name in names)

    def is_refined(self, system: str, controller: str) -> bool:
        return system in self.modelled and self.variants.controllers[controller].refine is not None

    def has_history(self, system: str, view: str) -> bool:
        return bool(history_of(self.config.views(system)[view]))

    def chooses(self, system: str, view: str) -> bool:
        return isinstance(self.config.views(system)[view], Choice)

    def runs(self, system: str, view: str) -> list[str]:
        """The sets of closed-loop runs that a parametrization's controllers are put through."""
        if system not in self.modelled:
            return []
        quiet = "policy_observer" in self.config.run.studies and self.has_history(system, view)
        return ["noisy", *["quiet"] * quiet, *self.scenarios(system)]

    def scenarios(self, system: str) -> list[str]:
        names = self.config.systems[system].scenarios if system in self.modelled else {}
        return [f"scenario-{name}" for name in names]

    def guarantee_shards(self) -> dict[str, tuple[int, int]]:
        count = self.config.studies.guarantee.starts
        return {
            f"guarantee-{first // _GUARANTEE_SHARD:03}": (
                first,
                min(first + _GUARANTEE_SHARD, count),
            )
            for first in range(0, count, _GUARANTEE_SHARD)
        }

    def studies(self, system: str) -> list[str]:
        """Those that are jobs of their own. `policy_observer` only gathers closed-loop scores."""
        if system not in self.modelled or not self.variants.controllers:
            return []
        skipped = ["policy_observer"]
        skipped += [] if self.config.systems[system].has_hard_constraints else ["constraints"]
        return [name for name in self.config.run.studies if name not in skipped]

    def study_runs(self, study: str) -> list[str]:
        extra = {"constraints": ["quiet"], "guarantee": list(self.guarantee_shards())}
        return ["noisy", *extra.get(study, [])]
