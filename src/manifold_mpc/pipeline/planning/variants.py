"""The embeddings, maps, controllers and observers that a config asks for, and what they share.

They are the same for every system and parametrization. A name is only a key into these tables.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

from manifold_mpc.config.controllers import Auto, Chain, Direct, Joint, Refinement
from manifold_mpc.config.root import Config


@dataclass(frozen=True)
class Sweep:
    """One point of the sweep. None is the value that applies without a sweep."""

    size: int | None = None
    dimension: int | None = None
    repeat: int = 0

    def name(self, *parts: str) -> str:
        """Returns a variant's name. Configured names hold no hyphen, so none can collide."""
        axes = (("n", self.size), ("d", self.dimension), ("r", self.repeat))
        return "-".join([*parts, *[f"{letter}{value}" for letter, value in axes if value]])


@dataclass(frozen=True)
class EmbeddingVariant:
    """An embedding at one point of the sweep."""

    settings: Any
    sweep: Sweep


@dataclass(frozen=True)
class MapVariant:
    """A map to fit, at one point of the sweep."""

    role: str
    settings: Any
    embedding: str | None
    sweep: Sweep
    width: int | None = None


@dataclass(frozen=True)
class Variant:
    """A controller or an observer."""

    definition: str
    maps: list[str]
    sweep: Sweep
    embedding: str | None
    refine: Refinement | None = None
    auto: Auto | None = None


class Variants:
    """Everything that a run fits, by name."""

    def __init__(self, config: Config) -> None:
        self._config = config
        run = config.run
        self.embeddings: dict[str, EmbeddingVariant] = {}
        self.maps: dict[str, MapVariant] = {}
        self.controllers: dict[str, Variant] = {}
        self.observers: dict[str, Variant] = {}
        for name in run.embeddings:
            self._embedding(name, Sweep())
        axes: list[Any] = [
            run.training_sizes or [None],
            run.dimensions or [None],
            range(run.repeats),
        ]
        for name, *point in product(run.controllers, *axes):
            self._controller(name, Sweep(*point))
        for name in run.observers:
            observer = config.observers[name]
            embedding = self._embedding(observer.embedding, Sweep())
            roles = {"policy_encoder": observer.encoder, "state_decoder": observer.decoder}
            maps = [
                self._map(role, regressor, observer.embedding, Sweep())
                for role, regressor in roles.items()
            ]
            self.observers[name] = Variant(name, maps, Sweep(), embedding)

    def _embedding(self, name: str, sweep: Sweep) -> str:
        settings = self._config.embeddings[name]
        if sweep.dimension:
            cleared = {"threshold": None} if hasattr(settings, "threshold") else {}
            settings = settings.model_copy(update=cleared | {"dimension": sweep.dimension})
        self.embeddings[sweep.name(name)] = EmbeddingVariant(settings, sweep)
        return sweep.name(name)

    def _map(self, role: str, regressor: str, embedding: str | None, sweep: Sweep) -> str:
        name = sweep.name(role, regressor, *[embedding] if embedding else [])
        coordinates = self._embedding(embedding, sweep) if embedding else None
        self.maps[name] = MapVariant(role, self._config.regressors[regressor], coordinates, sweep)
        return name

    def _controller(self, name: str, sweep: Sweep) -> None:
        settings = self._config.controllers[name]
        match settings:
            case Auto():
                through = settings.embedding and self._embedding(settings.embedding, sweep)
                self.controllers[sweep.name(name)] = Variant(
                    name, [], sweep, through, auto=settings
                )
                return
            case Chain():
                roles = {"encoder": settings.encoder, "decoder": settings.decoder}
                maps = [
                    self._map(role, regressor, settings.embedding, sweep)
                    for role, regressor in roles.items()
                ]
            case Direct():
                sweep = Sweep(sweep.size, None, sweep.repeat)
                maps = [self._map("direct", settings.regressor, None, sweep)]
            case Joint():
                maps = [sweep.name("joint", name)]
                embedding = (
                    self._embedding(settings.embedding, sweep) if settings.embedding else None
                )
                # Without a manifold, the bottleneck is as wide as it would be with the default one.
                usual = getattr(self._config.embeddings.get("dmaps"), "dimension", None)
                width = None if embedding else sweep.dimension or usual
                recipe = settings.model_copy(update={"refine": None})
                self.maps[maps[0]] = MapVariant("joint", recipe, embedding, sweep, width)
        self.controllers[sweep.name(name)] = Variant(
            name, maps, sweep, self.maps[maps[0]].embedding, settings.refine
        )
