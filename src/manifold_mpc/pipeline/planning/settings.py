"""The settings of each kind of job: all that its result depends on, and nothing else.

Snakemake reruns a job when its settings' text changes, so the text is canonical, and it includes
digests of the code that the job runs and of the user's files that it reads.
"""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel

from manifold_mpc.config.embeddings import DiffusionMaps
from manifold_mpc.config.evaluation import ClosedLoop, Goal, Studies
from manifold_mpc.config.logs import Logs
from manifold_mpc.config.maps import MapSettings, Subset
from manifold_mpc.config.regressors import Estimator
from manifold_mpc.config.sampling import history_of, observed
from manifold_mpc.files import Record
from manifold_mpc.model.checks.warnings import config_warnings
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.planning.plan import InitialStates, Plan
from manifold_mpc.pipeline.planning.variants import Sweep
from manifold_mpc.pipeline.provenance.code import code_digest
from manifold_mpc.pipeline.provenance.fingerprints import file_digest
from manifold_mpc.pipeline.provenance.sources import (
    Sources,
    digested,
    estimator_sources,
    model_sources,
)
from manifold_mpc.report.claims import systems_with_claims
from manifold_mpc.scoring.labels import Label, ObserverLabel
from manifold_mpc.seeds import derive
from manifold_mpc.validation.robust.settings import RobustSettings

# Their order fixes that of x*, the control inputs and the measurements.
_ORDERED = (
    "states",
    "inputs",
    "references",
    "parameters",
    "tunable",
    "sensors",
    "estimate",
    "uncertain",
    "variables",
)
_CHOOSES_CODE = ("kind", "study", "topic")
# Seeds are hashed from these words, so other words would change every result.
_ROBUST_SEEDS = {"test_set": "surveys", "validation_set": "practice"}
_Job = TypeVar("_Job", bound=jobs.Job)


def canonical(value: Any, ordered: bool = False) -> Any:
    """Returns the value as plain data, with its keys sorted wherever their order means nothing."""
    if isinstance(value, BaseModel):
        value = value.model_dump(mode="json")
    if isinstance(value, dict):
        keys = list(value) if ordered else sorted(value)
        return {key: canonical(value[key], key in _ORDERED) for key in keys}
    return [canonical(item) for item in value] if isinstance(value, list | tuple) else value


def _choices(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        yield from (each for key in _CHOOSES_CODE if isinstance(each := value.get(key), str))
        value = list(value.values())
    for item in value if isinstance(value, list) else ():
        yield from _choices(item)


class Settings:
    """Builds every job's settings.

    Each rule has a method of its name, which takes the rule's wildcards and returns a `jobs.Job`.
    """

    def __init__(self, plan: Plan, workflow: Path) -> None:
        self._plan = plan
        self._config = plan.config
        self._variants = plan.variants
        self._workflow = workflow
        self._text = cache(self._make_text)
        self._sources: dict[str, Sources] = {}
        claims = systems_with_claims(workflow / "report" / "claims.yaml")
        self.claimed = [
            name for name in plan.systems if name in claims and plan.config.is_shipped(name)
        ]

    def __call__(self, rule: str) -> Callable[[Any], str]:
        """Returns a rule's params function, which gives a job's settings as JSON."""
        return lambda wildcards: self._text(rule, **dict(wildcards.items()))

    def _make_text(self, rule: str, **wildcards: str) -> str:
        job = canonical(getattr(self, rule)(**wildcards))
        (file,) = self._workflow.glob(f"scripts/*/{rule}.py")
        job["reads"].append(code_digest(file, frozenset(_choices(job))))
        return json.dumps(job, separators=(",", ":"))

    def _seed(self, *names: str | int) -> int:
        return derive(self._config.seed, *names)

    def _problem(self, system: str, *also: str) -> Record:
        problem = self._config.systems[system].problem(*also)
        if system not in self._sources:
            self._sources[system] = model_sources(problem, Path(self._config.results))
        return {"problem": problem, "sources": self._sources[system]}

    def _view(self, system: str, parametrization: str, with_feedback: bool = False) -> Record:
        view = self._config.views(system)[parametrization]
        settings = self._config.systems[system]
        also = [*settings.sensors, *settings.uncertain] if with_feedback else []
        return self._problem(system, *observed(view), *also) | {"parametrization": view}

    def _robust(self, system: str, split: str) -> RobustSettings | None:
        settings = self._config.systems[system]
        if not settings.needs_robust_validation:
            return None
        return RobustSettings(
            output_feedback=settings.output_feedback,
            plant=settings.true_plant(),
            closed_loop=ClosedLoop(**settings.closed_loop.model_dump(exclude={"starts"})),
            seed=self._seed(_ROBUST_SEEDS[split], "chain"),
            sample=math.ceil(settings.stress.sample / (2 if split == "test_set" else 3)),
        )

    def run_robust_mpc(self, system: str, split: str, shard: str) -> jobs.RunRobustMPC:
        settings = self._config.systems[system]
        robust = self._robust(system, split)
        assert robust
        return jobs.RunRobustMPC(
            **self._problem(system, *settings.sensors, *settings.uncertain),
            robust=robust,
            goal=settings.goal,
            shard=int(shard),
            shards=len(self._plan.test_set(system)),
            margins=split == "test_set",
        )

    def _subset(self, system: str, sweep: Sweep) -> Subset:
        """The same rows for every parametrization and controller, so that they can be compared."""
        return Subset(size=sweep.size, seed=self._seed(system, "subset", sweep.repeat))

    def _map(self, system: str, name: str) -> MapSettings:
        variant = self._variants.maps[name]
        seed = self._seed(system, variant.role, variant.settings.kind, variant.sweep.repeat)
        return MapSettings(
            role=variant.role, regressor=variant.settings, seed=seed, width=variant.width
        )

    def _embedding(self, name: str | None) -> Any:
        return name and self._variants.embeddings[name].settings

    def choose_back_offs(self, system: str) -> jobs.ChooseBackOffs:
        settings, finds = self._config.systems[system], self._plan.finds_back_offs(system)
        return jobs.ChooseBackOffs(
            **self._problem(system, *settings.sensors, *settings.uncertain),
            robust=self._robust(system, "validation_set") if finds else None,
            goal=Goal(overstep=settings.goal.overstep),
            steps=settings.closed_loop.steps,
            seed=self._seed("back-off"),
        )

    def prepare(self, system: str) -> jobs.OnProblem:
        return jobs.OnProblem(**self._problem(system))

    def solve(self, system: str, shard: str) -> jobs.Solve:
        sampling = self._config.systems[system].sampling
        group, first, stop = self._plan.shards(system)[shard]
        return jobs.Solve(
            **self._problem(system),
            seed=self._seed(system, "starts"),
            group=group,
            first=first,
            stop=stop,
            steps=sampling.length,
            grid=sampling.grid if group == "main" else None,
        )

    def merge_shards(self, system: str) -> jobs.MergeShards:
        sampling = self._config.systems[system].sampling
        return jobs.MergeShards(
            **self._problem(system),
            test_share=sampling.test_share,
            seed=self._seed(system, "split"),
            max_failures=sampling.max_failures,
        )

    def import_policies(self, system: str) -> jobs.ImportPolicies:
        settings = self._config.systems[system]
        problem = self._problem(system)
        problem["sources"] = problem["sources"] | digested(settings.files)
        return jobs.ImportPolicies(
            **problem,
            logs=Logs(**{name: getattr(settings, name) for name in Logs.model_fields}),
            test_share=settings.sampling.test_share,
            seed=self._seed(system, "split"),
        )

    def parametrize(self, system: str, parametrization: str) -> jobs.Parametrize:
        return jobs.Parametrize(
            **self._view(system, parametrization),
            policy_steps=self._config.systems[system].policy_steps,
            seed=self._seed(system, "sensor"),
        )

    def choose_sensors(self, system: str, parametrization: str) -> jobs.ChooseSensors:
        config = self._config
        listed = [config.embeddings[name] for name in [*config.run.embeddings, *config.embeddings]]
        return jobs.ChooseSensors(
            **dict(self.parametrize(system, parametrization)),
            embedding=next((each for each in listed if each.kind == "dmaps"), DiffusionMaps()),
        )

    def embed(self, system: str, parametrization: str, embedding: str) -> jobs.Embed:
        variant = self._variants.embeddings[embedding]
        return jobs.Embed(embedding=variant.settings, subset=self._subset(system, variant.sweep))

    def fit(self, system: str, parametrization: str, map: str) -> jobs.Fit:
        subset = self._subset(system, self._variants.maps[map].sweep)
        job = jobs.Fit(map=self._map(system, map), subset=subset)
        return self._with_estimator_files(job, [job.map])

    def refine(self, system: str, parametrization: str, controller: str) -> jobs.Refine:
        variant = self._variants.controllers[controller]
        assert variant.refine
        job = jobs.Refine(
            **self._view(system, parametrization),
            maps=[self._map(system, name) for name in variant.maps],
            embedding=self._embedding(variant.embedding),
            subset=self._subset(system, variant.sweep),
            refine=variant.refine,
            closed_loop=ClosedLoop(noise=self._config.systems[system].closed_loop.noise),
            seed=self._seed(system, "refine", variant.sweep.repeat),
        )
        return self._with_estimator_files(job, job.maps)

    def _with_estimator_files(self, job: _Job, maps: list[MapSettings]) -> _Job:
        """Adds the user's own files behind any map that is a scikit-learn estimator."""
        for each in maps:
            if isinstance(each.regressor, Estimator):
                modules, others = estimator_sources(each.regressor)
                added = {"sources": job.sources | modules, "reads": job.reads + others}
                job = job.model_copy(update=added)
        return job

    def _assemble(self, system: str, view: str, section: str, name: str) -> jobs.Assemble:
        variant = getattr(self._variants, section)[name]
        settings = self._config.systems[system]
        seen = self._view(system, view)
        origin = {
            "system": system,
            "parametrization": {view: seen["parametrization"]},
            "name": name,
            "definition": getattr(self._config, section)[variant.definition],
            "maps": {each: self._variants.maps[each].settings for each in variant.maps},
            "embedding": self._embedding(variant.embedding),
            "sweep": asdict(variant.sweep),
            "problem": seen["problem"],
            "sampling": settings.sampling,
            "rig": settings.output_feedback,
            "data": ", ".join(file.name for file in settings.files) or None,
            "seed": self._config.seed,
        }
        return jobs.Assemble(origin=canonical(origin), subset=self._subset(system, variant.sweep))

    def assemble_controller(
        self, system: str, parametrization: str, controller: str
    ) -> jobs.AssembleController:
        settings = self._config.systems[system]
        saving = self._assemble(system, parametrization, "controllers", controller)
        origin = saving.origin | {"validation": canonical(settings.for_validation())}
        saving = saving.model_copy(update={"origin": origin})
        return jobs.AssembleController(
            **dict(saving) | self._view(system, parametrization, with_feedback=True),
            robust=self._robust(system, "test_set"),
            goal=settings.goal,
            projects=self._variants.controllers[controller].auto is not None,
            closed_loop=ClosedLoop(**settings.closed_loop.model_dump(exclude={"starts"})),
        )

    def solve_test_set(self, system: str, shard: str) -> jobs.SolveInitialStates:
        size = self._plan.test_set(system)[shard]
        return self._solve_initial_states(system, size, seed=self._seed("verdict", shard))

    def solve_validation_set(self, system: str, shard: str) -> jobs.SolveInitialStates:
        size = self._plan.validation_set(system)[shard]
        return self._solve_initial_states(system, size, seed=self._seed("practice", shard))

    def _solve_initial_states(
        self, system: str, size: InitialStates, seed: int
    ) -> jobs.SolveInitialStates:
        """The seed ignores the system's name, so variants of a plant share their initial states."""
        return jobs.SolveInitialStates(
            **self._problem(system),
            starts=size.solved,
            sample=size.simulated,
            steps=self._config.systems[system].closed_loop.steps,
            seed=seed,
        )

    def _auto_job(self, system: str, view: str, controller: str, *seed_parts: str) -> Record:
        settings = self._config.systems[system]
        sweep = self._variants.controllers[controller].sweep
        return self._view(system, view, with_feedback=True) | {
            "robust": self._robust(system, "validation_set"),
            "goal": settings.goal,
            "closed_loop": ClosedLoop(**settings.closed_loop.model_dump(exclude={"starts"})),
            "subset": self._subset(system, sweep),
            "seed": self._seed(system, "auto", sweep.repeat, *seed_parts),
        }

    def auto_train(
        self, system: str, parametrization: str, controller: str, round: str
    ) -> jobs.AutoRound:
        auto = self._plan.auto(controller)
        return jobs.AutoRound(
            **self._auto_job(system, parametrization, controller, round),
            steps=auto.steps,
            rounds=min(auto.rounds, int(round)),
            shrinks=min(self._plan.distillation_rounds(system, controller), int(round) - 1),
        )

    def auto_falsify(
        self, system: str, parametrization: str, controller: str, round: str, shard: str
    ) -> jobs.AutoFalsify:
        shards = self._plan.validation_set(system)
        return jobs.AutoFalsify(
            **self._auto_job(system, parametrization, controller, round, shard),
            starts=shards[shard].solved,
            sample=shards[shard].simulated,
            policies=math.ceil(self._plan.auto(controller).policies / len(shards)),
            shard=list(shards).index(shard),
            shards=len(shards),
        )

    def auto_choose(self, system: str, parametrization: str, controller: str) -> jobs.AutoChoose:
        return jobs.AutoChoose(goal=self._config.systems[system].goal)

    def assemble_observer(self, system: str, parametrization: str, observer: str) -> jobs.Assemble:
        return self._assemble(system, parametrization, "observers", observer)

    def run_mpc(self, system: str, runs: str) -> jobs.RunMPC:
        settings = self._config.systems[system]
        kind, _, name = runs.partition("-")
        noise = 0.0 if kind == "quiet" else settings.closed_loop.noise
        common = self._problem(system)
        common["closed_loop"] = ClosedLoop(steps=settings.closed_loop.steps, noise=noise)
        if kind == "guarantee":
            numbers = self._plan.guarantee_shards()[runs]
            return jobs.RunMPC(**common, numbers=numbers, seed=self._seed(system, kind))
        if kind == "scenario":
            scenario = settings.scenarios[name].model_copy(update={"track": {}, "controllers": []})
            return jobs.RunMPC(**common, scenario=scenario, seed=self._seed(system, runs))
        numbers = (0, settings.closed_loop.starts)
        return jobs.RunMPC(**common, numbers=numbers, seed=self._seed(system, "closed_loop"))

    def closed_loop(self, system: str, parametrization: str, controller: str) -> jobs.OnView:
        seed = self._seed(system, "measurements")
        return jobs.OnView(**self._view(system, parametrization), seed=seed)

    def structure(self, system: str) -> jobs.Structure:
        settings, config = self._config.systems[system], self._config
        bifurcation = settings.bifurcation if settings.has_model else None
        return jobs.Structure(
            **self._problem(system, *[bifurcation.output] if bifurcation else []),
            bifurcation=bifurcation,
            parametrizations=list(config.views(system)),
            embeddings=[(name, config.embeddings[name]) for name in config.run.embeddings],
            warnings=config_warnings(settings),
            has_claims=system in self.claimed,
        )

    def _label(self, system: str, view: str, name: str) -> Label:
        variant = self._variants.controllers[name]
        seen = self._config.views(system)[view]
        recipe = self._config.controllers[variant.definition]
        embedding = getattr(recipe, "embedding", None)
        return Label(
            parametrization=view,
            controller=name,
            definition=variant.definition,
            recipe=recipe,
            through=embedding and self._config.embeddings[embedding].kind,
            history=history_of(seen),
            **asdict(variant.sweep),
        )

    def summarize(self, system: str) -> jobs.Summarize:
        settings, plan = self._config.systems[system], self._plan
        scenarios = list(settings.scenarios.items()) if settings.has_model else []
        tracked = [name for _, scenario in scenarios for name in scenario.track.values()]
        return jobs.Summarize(
            **self._problem(system, *tracked),
            controllers=[self._label(system, *each) for each in plan.each(system, "controllers")],
            observers=[
                ObserverLabel(parametrization=view, observer=name)
                for view, name in plan.each(system, "observers")
            ],
            scenarios=scenarios,
        )

    def study(self, system: str, study: str) -> jobs.Study:
        shown = [name for view in self._config.views(system).values() for name in observed(view)]
        return jobs.Study(
            **self._problem(system, *shown),
            study=study,
            settings=Studies(**self._config.studies.model_dump(include={study})),
            seed=self._seed(system, study),
        )

    def figures(self, system: str, topic: str) -> jobs.Figures:
        return jobs.Figures(topic=topic)

    def toy(self) -> jobs.Job:
        return jobs.Job()

    def tables(self) -> jobs.Tables:
        claims = file_digest(self._workflow / "report" / "claims.yaml")
        return jobs.Tables(systems=self._plan.systems, reads=[claims])

    def html_report(self) -> jobs.Report:
        """The config is shown without the systems and controllers that do not run."""
        config = self._config.model_dump(mode="json", exclude_none=True)
        definitions = [each.definition for each in self._variants.controllers.values()]
        config["systems"] = {name: config["systems"][name] for name in self._plan.systems}
        config["controllers"] = {name: config["controllers"][name] for name in definitions}
        captions = file_digest(self._workflow / "report" / "figure.rst")
        return jobs.Report(
            systems=self._plan.systems,
            config=json.dumps(config),
            reads=[*self.tables().reads, captions],
        )
