"""The whole config: definitions, and the lists that choose what runs."""

import re
from collections.abc import Iterable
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

MAX_SYSTEMS = 1000
Study = Literal["warm_start", "sparse_feedback", "policy_observer", "constraints", "guarantee"]


class Run(Section):
    """The choice of what a run computes, among everything that the config defines."""

    systems: Annotated[list[Name], Field(min_length=1)]
    """The systems to run. If your file defines systems and leaves this key out, exactly those
    systems run.
    """
    parametrizations: list[Name] = []
    """The parametrizations to run. A system that has none of them runs all of its own, which is
    also the default.
    """
    embeddings: list[Name] = []
    """The embeddings to plot. The first diffusion map among them is used to estimate the dimension
    of the control law.
    """
    controllers: list[Name] = []
    """The controllers to fit, for every system and parametrization."""
    observers: list[Name] = []
    """The observers (maps from the policy back to x*) to fit, for every system and parametrization.
    """
    studies: list[Study] = []
    """The optional studies to run, on each system to which they apply."""
    training_sizes: list[Annotated[Integer, Field(ge=20, le=10_000_000)]] = []
    """Numbers of training policies. The controllers are fitted again with each number."""
    dimensions: list[Dimension] = []
    """Numbers of latent coordinates. The controllers are fitted again with each number."""
    repeats: Annotated[Count, Field(le=1000)] = 1
    """The number of times that each controller is fitted, with different seeds and subsets of the
    data.
    """


class Config(Section):
    """A manifold-mpc config: named definitions, and the lists under `run` that choose them."""

    seed: Annotated[Whole, Field(le=2**63 - 1)] = 0
    """The seed from which every random number of the run is derived."""
    results: Annotated[str, Field(min_length=1)] = "results"
    """The folder to which the results are written."""
    run: Run
    """The systems, controllers and studies that are run."""
    systems: dict[Name, System]
    """The plants with their MPC problems, by name."""
    embeddings: dict[Name, EmbeddingSettings] = {}
    """The methods that find latent coordinates of the policies, by name."""
    regressors: dict[Name, RegressorSettings] = {}
    """The regression methods from which controllers and observers are built, by name."""
    controllers: dict[Name, ControllerSettings] = {}
    """The explicit controllers, by name. Each maps x* (the state, with any references and past
    inputs) to a policy, which is a sequence of control inputs.
    """
    observers: dict[Name, Observer] = {}
    """The inverse maps, from a policy back to x*, by name. They are not state estimators."""
    studies: Studies = Field(default_factory=Studies)
    """The settings of the optional studies."""

    _shipped: frozenset[str] = PrivateAttr(frozenset())

    @field_validator("systems", mode="before")
    @classmethod
    def _written_out(cls, systems: Any) -> Any:
        if not isinstance(systems, dict):
            return systems
        if len(systems) > MAX_SYSTEMS:
            raise ValueError(
                f"there are {len(systems):,} systems, including those of the defaults, and the "
                f"limit is {MAX_SYSTEMS:,}. Divide them among several config files."
            )
        return systems_written_out(systems)

    @field_validator("results")
    @classmethod
    def _is_no_pattern(cls, path: str) -> str:
        if found := re.search(r"[{}]|<[a-z][a-z0-9_]*>", path):
            raise ValueError(f"Snakemake reads {found[0]} in a path as a pattern. Rename it.")
        return path

    def mark_as_shipped(self, systems: Iterable[str]) -> None:
        """Records which systems come from the default config."""
        self._shipped = frozenset(systems)

    def is_shipped(self, system: str) -> bool:
        """Whether a system comes from the defaults, and is not a user's own of the same name."""
        return system in self._shipped

    def views(self, system: str) -> dict[str, Seen]:
        """Returns the parametrizations of a system that are run."""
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
