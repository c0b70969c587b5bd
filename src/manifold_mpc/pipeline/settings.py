"""The settings of each kind of job: all that its result depends on, and nothing else.

Snakemake reruns a job when its settings' text changes, so the text is canonical, and it includes
digests of the code that the job runs and of the user's files that it reads.
"""

import json
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from manifold_mpc.config.sampling import observed
from manifold_mpc.files import Record
from manifold_mpc.pipeline.fingerprints import code_digest, file_digest, module_file
from manifold_mpc.pipeline.plan import Plan
from manifold_mpc.pipeline.variants import Sweep
from manifold_mpc.seeds import derive

_ORDERED = ("states", "inputs", "references", "parameters")  # their order fixes x* and the moves
_ALSO_FITS_WITH = {"estimator": ["joint"], "joint": ["recovery"]}
_TEMPLATE = module_file("manifold_mpc.report.page").with_suffix(".html")


def canonical(value: Any, ordered: bool = False) -> Any:
    if isinstance(value, BaseModel):
        value = value.model_dump(mode="json")
    if isinstance(value, dict):
        keys = list(value) if ordered else sorted(value)
        return {key: canonical(value[key], key in _ORDERED) for key in keys}
    return [canonical(item) for item in value] if isinstance(value, list | tuple) else value


class Settings:
    """Each public method takes the wildcards of the script of the same name."""

    def __init__(self, plan: Plan, workflow: Path) -> None:
        self._plan, self._config, self._variants = plan, plan.config, plan.variants
        self._workflow = workflow

    def __call__(self, script: str) -> Callable[[Any], str]:
        def text(wildcards: Any) -> str:
            settings = getattr(self, script)(**dict(wildcards.items()))
            modules = [module_file(f"manifold_mpc.{name}") for name in settings.pop("modules", [])]
            code = code_digest(self._workflow / "scripts" / f"{script}.py", *modules)
            return json.dumps(canonical(settings | {"code": code}), separators=(",", ":"))

        return text

    def _seed(self, *names: str | int) -> int:
        return derive(self._config.seed, *names)

    def _problem(self, system: str, *also: str) -> Record:
        problem = self._config.systems[system].problem(*also)
        python = problem.python and file_digest(Path(problem.python.rpartition(":")[0]))
        return {
            "problem": problem,
            "python": python,
            "modules": ["mpc.linear"] if problem.linear else [],
        }

    def _view(self, system: str, parametrization: str) -> Record:
        view = self._config.views(system)[parametrization]
        return self._problem(system, *observed(view)) | {"parametrization": view}

    def _subset(self, system: str, sweep: Sweep) -> Record:
        """The same rows for every parametrization and controller, so that they can be compared."""
        return {"size": sweep.size, "seed": self._seed(system, "subset", sweep.repeat)}

    def prepare(self, system: str) -> Record:
        return self._problem(system)

    def solve(self, system: str, shard: str) -> Record:
        sampling, (group, first, stop) = (
            self._config.systems[system].sampling,
            self._plan.shards(system)[shard],
        )
        place = {"group": group, "first": first, "stop": stop, "steps": sampling.length}
        place |= {
            "seed": self._seed(system, "starts"),
            "grid": sampling.grid if group == "main" else None,
        }
        return self._problem(system) | {"shard": place}

    def merge_shards(self, system: str) -> Record:
        sampling = self._config.systems[system].sampling
        splits = {"test_share": sampling.test_share, "seed": self._seed(system, "split")}
        return self._problem(system) | splits | {"max_failures": sampling.max_failures}

    def import_policies(self, system: str) -> Record:
        return self.merge_shards(system) | {
            "data": file_digest(Path(str(self._config.systems[system].data)))
        }

    def parametrize(self, system: str, parametrization: str) -> Record:
        steps = self._config.systems[system].policy_steps
        return self._view(system, parametrization) | {
            "policy_steps": steps,
            "seed": self._seed(system, "sensor"),
        }

    def embed(self, system: str, parametrization: str, embedding: str) -> Record:
        variant = self._variants.embeddings[embedding]
        return {"embedding": variant.settings, "subset": self._subset(system, variant.sweep)}

    def fit(self, system: str, parametrization: str, map: str) -> Record:
        variant = self._variants.maps[map]
        kind = variant.settings.kind
        return {
            "role": variant.role,
            "regressor": variant.settings,
            "width": variant.width,
            "subset": self._subset(system, variant.sweep),
            "seed": self._seed(system, variant.role, kind, variant.sweep.repeat),
            "modules": [f"regressors.{name}" for name in (kind, *_ALSO_FITS_WITH.get(kind, ()))],
        }

    def refine(self, system: str, parametrization: str, controller: str) -> Record:
        variant, view = self._variants.controllers[controller], self._view(system, parametrization)
        maps = [self.fit(system, parametrization, name) for name in variant.maps]
        return view | {
            "modules": view["modules"]
            + [module for each in maps for module in each.pop("modules")],
            "maps": maps,
            "embedding": variant.embedding
            and self._variants.embeddings[variant.embedding].settings,
            "subset": self._subset(system, variant.sweep),
            "refine": variant.refine,
            "noise": self._config.systems[system].closed_loop.noise,
            "seed": self._seed(system, "refine", variant.sweep.repeat),
        }

    def _origin(self, system: str, parametrization: str, section: str, name: str) -> Record:
        """What a saved file says of how it was made."""
        variant, settings = getattr(self._variants, section)[name], self._config.systems[system]
        view = self._view(system, parametrization)
        return {
            "system": system,
            "parametrization": {parametrization: view["parametrization"]},
            "name": name,
            "definition": getattr(self._config, section)[variant.definition],
            "maps": {each: self._variants.maps[each].settings for each in variant.maps},
            "embedding": variant.embedding
            and self._variants.embeddings[variant.embedding].settings,
            "sweep": asdict(variant.sweep),
            "problem": view["problem"],
            "sampling": settings.sampling,
            "data": settings.data and Path(settings.data).name,
            "seed": self._config.seed,
        }

    def assemble_controller(self, system: str, parametrization: str, controller: str) -> Record:
        subset = self._subset(system, self._variants.controllers[controller].sweep)
        return {
            "origin": self._origin(system, parametrization, "controllers", controller),
            "subset": subset,
        }

    def assemble_observer(self, system: str, parametrization: str, observer: str) -> Record:
        return {"origin": self._origin(system, parametrization, "observers", observer)}

    def run_mpc(self, system: str, runs: str) -> Record:
        settings, (kind, _, name) = self._config.systems[system], runs.partition("-")
        loop = settings.closed_loop
        own: Record = {"numbers": (0, loop.starts), "seed": self._seed(system, "closed_loop")}
        if kind == "quiet":
            loop = loop.model_copy(update={"noise": 0.0})
        elif kind == "guarantee":
            own = {"numbers": self._plan.guarantee_shards()[runs], "seed": self._seed(system, kind)}
        elif kind == "scenario":
            scenario = settings.scenarios[name].model_dump(include={"start", "references", "hold"})
            own = {"scenario": scenario, "seed": self._seed(system, runs)}
        return self._problem(system) | own | {"closed_loop": loop.model_dump(exclude={"starts"})}

    def closed_loop(self, system: str, parametrization: str, controller: str) -> Record:
        return self._view(system, parametrization) | {"seed": self._seed(system, "measurements")}

    def structure(self, system: str) -> Record:
        settings = self._config.systems[system]
        bifurcation = settings.bifurcation if settings.has_model else None
        return self._problem(system, *[bifurcation.output] if bifurcation else []) | {
            "bifurcation": bifurcation,
            "parametrizations": list(self._config.views(system)),
            "embeddings": [
                (name, self._config.embeddings[name].kind) for name in self._config.run.embeddings
            ],
        }

    def summarize(self, system: str) -> Record:
        settings, plan, controllers = self._config.systems[system], self._plan, []
        for view, name in plan.each(system, "controllers"):
            variant = self._variants.controllers[name]
            definition = self._config.controllers[variant.definition]
            embedding = getattr(definition, "embedding", None)
            controllers.append(
                {
                    "parametrization": view,
                    "controller": name,
                    "definition": variant.definition,
                    "recipe": definition.model_dump(exclude={"embedding"}),
                    "through": embedding and self._config.embeddings[embedding].kind,
                    "history": self._config.views(system)[view]
                    if plan.has_history(system, view)
                    else None,
                    **asdict(variant.sweep),
                }
            )
        scenarios = list(settings.scenarios.items()) if settings.has_model else []
        tracked = [name for _, scenario in scenarios for name in scenario.track.values()]
        observers = [
            {"parametrization": v, "observer": o} for v, o in plan.each(system, "observers")
        ]
        return self._problem(system, *tracked) | {
            "controllers": controllers,
            "observers": observers,
            "scenarios": scenarios,
        }

    def study(self, system: str, study: str) -> Record:
        shown = [name for view in self._config.views(system).values() for name in observed(view)]
        problem = self._problem(system, *shown)
        return problem | {
            "modules": [*problem["modules"], f"studies.{study}"],
            "study": study,
            "settings": self._config.studies.model_dump(include={study}),
            "seed": self._seed(system, study),
        }

    def figures(self, system: str, topic: str) -> Record:
        return {"topic": topic, "modules": [f"report.figures.{topic}"]}

    def toy(self) -> Record:
        return {}

    def tables(self) -> Record:
        return {
            "systems": self._plan.systems,
            "claims": file_digest(self._workflow / "report" / "claims.yaml"),
        }

    def report(self) -> Record:
        """The config goes as text, to keep its order, and without systems that do not run."""
        config, variants = self._config.model_dump(mode="json", exclude_none=True), self._variants
        definitions = [v.definition for v in variants.controllers.values()]
        config["systems"] = {name: config["systems"][name] for name in self._plan.systems}
        config["controllers"] = {name: config["controllers"][name] for name in definitions}
        files = [_TEMPLATE, self._workflow / "report" / "figure.rst"]
        return self.tables() | {
            "config": json.dumps(config),
            "templates": list(map(file_digest, files)),
        }
