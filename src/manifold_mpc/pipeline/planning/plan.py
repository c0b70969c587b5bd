"""Which parts of the work apply to each system of a config."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from manifold_mpc.config.controllers import Auto
from manifold_mpc.config.root import Config
from manifold_mpc.config.sampling import Choice, history_of
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.ocp.quadratic import seems_quadratic
from manifold_mpc.pipeline.planning.variants import Variants

_GUARANTEE_SHARD = 100
_TEST_SET_SHARD = 1000


class InitialStates(NamedTuple):
    """The size of one shard of a test or validation set."""

    solved: int
    simulated: int
    """The number of them from which the MPC also runs in closed loop."""


class Plan:
    """The shards, rounds, runs and studies that a config needs for each of its systems."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.variants = Variants(config)
        self.systems = config.run.systems
        self.modelled = [name for name in self.systems if config.systems[name].has_model]
        self.imported = [name for name in self.systems if config.systems[name].data]
        self._shard_sizes: dict[str, int] = {}
        self.solved = [name for name in self.systems if name not in self.imported]

    def shard_size(self, system: str) -> int:
        """Returns the number of policies that one job solves."""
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
        """Returns the group of each shard of policies, and its range of initial states."""
        settings = self.config.systems[system]
        size = max(1, self.shard_size(system) // settings.sampling.length)
        return {
            f"{group}-{first // size:04}": (group, first, min(first + size, count))
            for group, count in settings.sampling.starts(len(settings.point)).items()
            for first in range(0, count, size)
        }

    def test_set(self, system: str) -> dict[str, InitialStates]:
        """Returns the shards of the initial states that a verdict is decided on."""
        return self._initial_states(system, share=1.0)

    def validation_set(self, system: str) -> dict[str, InitialStates]:
        """Returns the shards that `auto` is scored on. Each round falsifies with as many."""
        return self._initial_states(system, share=0.5)

    def _initial_states(self, system: str, share: float) -> dict[str, InitialStates]:
        stress = self.config.systems[system].stress
        shards = math.ceil(stress.starts / _TEST_SET_SHARD) if system in self.modelled else 0
        total = math.ceil(share * stress.starts)
        simulated = math.ceil(share * stress.sample)
        return {
            f"{k:03}": InitialStates((total + k) // shards, math.ceil(simulated / shards))
            for k in range(shards)
        }

    def finds_back_offs(self, system: str) -> bool:
        """Returns whether `auto` is to find the back-offs that the true plant needs."""
        settings = self.config.systems[system]
        return (
            any(variant.auto for variant in self.variants.controllers.values())
            and settings.needs_robust_validation
            and settings.has_hard_constraints
            and None in settings.back_offs.values()
        )

    def has_back_offs(self, system: str) -> bool:
        """Returns whether the system's MPC may have back-offs, found or set by hand."""
        by_hand = any(self.config.systems[system].back_offs.values())
        return system in self.modelled and (by_hand or self.finds_back_offs(system))

    def auto(self, controller: str) -> Auto:
        """Returns the settings of a controller of the kind `auto`."""
        settings = self.variants.controllers[controller].auto
        assert settings
        return settings

    def rounds(self, system: str, controller: str) -> int:
        """Returns the most rounds that `auto` can take, with those that shrink the network."""
        if system not in self.modelled:
            return 1
        return self.auto(controller).rounds + self.distillation_rounds(system, controller)

    def distillation_rounds(self, system: str, controller: str) -> int:
        """Returns the most rounds that shrink the network. A cap on the weights needs one."""
        least = 1 if self.config.systems[system].goal.weights else 0
        return max(self.auto(controller).shrink, least)

    def each(self, system: str, section: str) -> Iterator[tuple[str, str]]:
        """Pairs every parametrization with each of the controllers, observers or embeddings."""
        names = (
            self.config.run.embeddings
            if section == "embeddings"
            else getattr(self.variants, section)
        )
        return ((view, name) for view in self.config.views(system) for name in names)

    def is_refined(self, system: str, controller: str) -> bool:
        """Returns whether the controller is refitted by DAgger, which needs a model."""
        return system in self.modelled and self.variants.controllers[controller].refine is not None

    def has_history(self, system: str, view: str) -> bool:
        """Returns whether a parametrization holds past measurements."""
        return bool(history_of(self.config.views(system)[view]))

    def chooses_sensors(self, system: str, view: str) -> bool:
        """Returns whether the workflow chooses the sensors of a parametrization."""
        return isinstance(self.config.views(system)[view], Choice)

    def runs(self, system: str, view: str) -> list[str]:
        """Returns the sets of closed-loop runs that score a parametrization's controllers."""
        if system not in self.modelled:
            return []
        quiet = "policy_observer" in self.config.run.studies and self.has_history(system, view)
        return ["noisy", *(["quiet"] if quiet else []), *self.scenarios(system)]

    def scenarios(self, system: str) -> list[str]:
        """Returns the names of the closed-loop runs that follow the system's scenarios."""
        names = self.config.systems[system].scenarios if system in self.modelled else {}
        return [f"scenario-{name}" for name in names]

    def guarantee_shards(self) -> dict[str, tuple[int, int]]:
        """Returns the range of initial states in each shard of the study `guarantee`."""
        count = self.config.studies.guarantee.starts
        return {
            f"guarantee-{first // _GUARANTEE_SHARD:03}": (
                first,
                min(first + _GUARANTEE_SHARD, count),
            )
            for first in range(0, count, _GUARANTEE_SHARD)
        }

    def studies(self, system: str) -> list[str]:
        """Returns the studies that are jobs. `policy_observer` only gathers closed-loop scores."""
        if system not in self.modelled or not self.variants.controllers:
            return []
        skipped = ["policy_observer"]
        skipped += [] if self.config.systems[system].has_hard_constraints else ["constraints"]
        return [name for name in self.config.run.studies if name not in skipped]

    def study_runs(self, study: str) -> list[str]:
        """Returns the sets of the MPC's closed-loop runs that a study reads."""
        extra = {"constraints": ["quiet"], "guarantee": list(self.guarantee_shards())}
        return ["noisy", *extra.get(study, [])]
