"""The whole config: definitions, and the lists that choose what runs."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, field_validator, model_validator

from manifold_mpc.config.base import Count, Integer, Name, Section, Whole
from manifold_mpc.config.consistency import require_distinct, require_known
from manifold_mpc.config.controllers import ControllerSettings, Observer
from manifold_mpc.config.embeddings import Dimension, EmbeddingSettings
from manifold_mpc.config.evaluation import Studies
from manifold_mpc.config.language.indexing import systems_written_out
from manifold_mpc.config.regressors import RegressorSettings
from manifold_mpc.config.sampling import Seen
from manifold_mpc.config.system import System
from manifold_mpc.errors import ConfigError, Key

Study = Literal["warm_start", "sparse_feedback", "policy_observer", "constraints", "guarantee"]


class Run(Section):
    systems: Annotated[list[Name], Field(min_length=1)]
    """A file that defines new systems and leaves this out runs just the systems it defines."""
    parametrizations: list[Name] = []
    """Run only these, in each system that has any of them. Default: all."""
    embeddings: list[Name] = []
    """Embeddings to plot. The first diffusion map among them gives the law's dimension."""
    controllers: list[Name] = []
    """Fitted for every system and parametrization."""
    observers: list[Name] = []
    """Fitted for every system and parametrization."""
    studies: list[Study] = []
    """Further measurements, made where they apply."""
    training_sizes: list[Annotated[Integer, Field(ge=20, le=10_000_000)]] = []
    """Sweeps the controllers over the number of training policies."""
    dimensions: list[Dimension] = []
    """Sweeps the controllers over the number of latent coordinates."""
    repeats: Annotated[Count, Field(le=1000)] = 1
    """Fits each controller so many times, with other seeds and other subsets."""


class Config(Section):
    seed: Annotated[Whole, Field(le=2**63 - 1)] = 0
    """Every random choice derives from it."""
    results: Annotated[str, Field(min_length=1)] = "results"
    """The output folder."""
    run: Run
    """What runs."""
    systems: dict[Name, System]
    """Plants with their MPC problems."""
    embeddings: dict[Name, EmbeddingSettings] = {}
    """Named embeddings."""
    regressors: dict[Name, RegressorSettings] = {}
    """Named regressors."""
    controllers: dict[Name, ControllerSettings] = {}
    """Named maps from x* to the policy."""
    observers: dict[Name, Observer] = {}
    """Named maps from the policy to x*."""
    studies: Studies = Field(default_factory=Studies)
    """Settings of the studies."""

    _shipped: frozenset[str] = PrivateAttr(frozenset())

    @field_validator("systems", mode="before")
    @classmethod
    def _written_out(cls, systems: Any) -> Any:
        return systems_written_out(systems) if isinstance(systems, dict) else systems

    @field_validator("results")
    @classmethod
    def _is_no_pattern(cls, path: str) -> str:
        if found := re.search(r"[{}]|<[a-z][a-z0-9_]*>", path):
            raise ValueError(f"Snakemake reads {found[0]} in a path as a pattern. Choose another.")
        return path

    def is_shipped(self, system: str) -> bool:
        """Whether it is the defaults' system, perhaps overridden, and not a user's of that name."""
        return system in self._shipped

    def views(self, system: str) -> dict[str, Seen]:
        """The parametrizations of a system that run."""
        views = self.systems[system].views
        return {k: v for k, v in views.items() if k in self.run.parametrizations} or views

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, listed in self.run:
            if isinstance(listed, list):
                require_distinct(("run", key), listed)
        for section in ("systems", "embeddings", "controllers", "observers"):
            names = getattr(self.run, section)
            require_known(("run", section), section[:-1], names, getattr(self, section))
        views = dict.fromkeys(v for name in self.run.systems for v in self.systems[name].views)
        require_known(
            ("run", "parametrizations"), "parametrization", self.run.parametrizations, views
        )
        for section in ("controllers", "observers"):
            for name, entry in getattr(self, section).items():
                for key in ("encoder", "decoder", "regressor", "embedding"):
                    what = "embedding" if key == "embedding" else "regressor"
                    if used := getattr(entry, key, None):
                        require_known((section, name, key), what, [used], getattr(self, f"{what}s"))
        _check_folders(("systems",), list(self.systems), ["tables", "figures", "logs"])
        for section in ("embeddings", "regressors", "controllers", "observers"):
            _check_folders((section,), list(getattr(self, section)), [])
        for name, system in self.systems.items():
            for label, scenario in system.scenarios.items():
                shown = ("systems", name, "scenarios", label, "controllers")
                require_known(shown, "controller", scenario.controllers, self.controllers)
            key_path = ("systems", name, "parametrizations")
            _check_folders(key_path, list(system.views), ["shards", "mpc", "studies"])
        if any(brace in self.results for brace in "{}"):
            raise ConfigError(("results",), "Snakemake cannot use a path with braces. Rename it.")
        return self


def _check_folders(key: Key, names: list[str], reserved: list[str]) -> None:
    """Some file systems ignore case, so names that become paths must differ in more than that."""
    taken = {name: name for name in reserved}
    for name in names:
        if name.lower() in taken:
            raise ConfigError(
                (*key, name), f"its files would collide with {taken[name.lower()]!r}. Rename it."
            )
        taken[name.lower()] = name
