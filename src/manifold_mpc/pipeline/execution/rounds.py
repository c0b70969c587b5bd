"""The jobs of a round of `auto`, from their files to the library and back."""

import math
from contextlib import suppress
from pathlib import Path

from manifold_mpc.config.sampling import chosen
from manifold_mpc.errors import FitError
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.features.view import View
from manifold_mpc.files import Record, write_arrays
from manifold_mpc.manifold.embedding import Embedding
from manifold_mpc.mpc.preparation import open_mpc
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.execution.harness import Files
from manifold_mpc.progress import NOTE, log
from manifold_mpc.seeds import generator
from manifold_mpc.training.auto import sequence
from manifold_mpc.training.auto.context import TrainingContext
from manifold_mpc.training.auto.records import Round
from manifold_mpc.training.auto.selection import provisional_verdict
from manifold_mpc.training.auto.trainer import RoundInputs, Trainer
from manifold_mpc.training.auto.training_round import train_round
from manifold_mpc.training.auto.tuning import COUNTEREXAMPLE_SEARCH
from manifold_mpc.training.auto.without_model import fit_without_model
from manifold_mpc.training.data.aggregated import AggregatedData
from manifold_mpc.training.discrete.training_round import train_discrete_round
from manifold_mpc.training.distillation import search
from manifold_mpc.training.falsification.nominal import Shard, falsify_network
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.validation.runs.baseline import NoBaseline
from manifold_mpc.validation.runs.drift_region import with_drift_region
from manifold_mpc.validation.runs.test_set import TestSet
from manifold_mpc.validation.validator import RobustSetup


def train(job: jobs.AutoRound, files: Files) -> None:
    """Runs one round of training, and saves its network."""
    inputs = _inputs(job, files)
    if not job.problem.has_model:
        _save(fit_without_model(inputs, job.goal), {}, files.path("network"))
        return
    earlier = _earlier_rounds(files)
    with open_mpc(job.problem, *files.paths("mpc")) as mpc:
        trainer = Trainer(inputs, _context(job, files, mpc, inputs.data, earlier))
        _save(_train_further(trainer, files, earlier), {}, files.path("network"))


def distil(job: jobs.AutoRound, files: Files) -> None:
    """Looks for a smaller network. If that only refutes the teacher, training goes on instead."""
    inputs, earlier = _inputs(job, files), _earlier_rounds(files)
    best = sequence.best_of(earlier, job.goal)
    if verdict := provisional_verdict(earlier[best], job.goal):
        log.info(NOTE + verdict)
    teacher = PolicyNetwork.load(files.paths("earlier_networks")[best])
    with open_mpc(job.problem, *files.paths("mpc")) as mpc:
        trainer = Trainer(inputs, _context(job, files, mpc, inputs.data, earlier))
        distillation = search.distil(trainer, teacher, earlier)
        result = distillation.smaller
        meta: Record = {"tried": [each.model_dump() for each in distillation.tried]}
        if finding := distillation.against_teacher:
            meta["refuted"] = {"round": best, "finding": finding.model_dump()}
            earlier[best].findings.append(finding)
            if result is None and sequence.needs_training(earlier, job.goal, job.rounds):
                trainer.context.add_counterexamples(finding.counterexamples)
                result = _train_further(trainer, files, earlier)
    _save(result, meta, files.path("network"))


def falsify(job: jobs.AutoFalsify, files: Files) -> None:
    """Runs one shard of the search for counterexamples to a round's network."""
    data = Dataset.load(files.path("dataset")).training(job.subset.size, job.subset.seed)
    distilled = Round(**sequence.read_meta(files.path("network"))["round"]).distilled
    divisor = COUNTEREXAMPLE_SEARCH.distilled_divisor if distilled else 1
    shard = Shard(
        index=job.shard,
        count=job.shards,
        initial_states=math.ceil(job.starts / divisor),
        sample=math.ceil(job.sample / divisor),
        screened=COUNTEREXAMPLE_SEARCH.screening_factor * job.starts,
        policies=job.policies,
    )
    with open_mpc(job.problem, *files.paths("mpc")) as mpc:
        context = _context(job, files, mpc, data, _earlier_rounds(files))
        network = PolicyNetwork.load(files.path("network"))
        finding, aggregated = falsify_network(network, context, shard, generator(job.seed))
    log.info(finding.verdict.reason if finding.verdict.faults else "found no counterexample")
    aggregated.save(files.path("falsification"), {"finding": finding.model_dump()})


def _earlier_rounds(files: Files) -> list[Round]:
    return sequence.read_rounds(files.paths("earlier_networks"), files.paths("falsifications"))


def _inputs(job: jobs.AutoRound, files: Files) -> RoundInputs:
    dataset, phi = Dataset.load(files.path("dataset")), None
    with suppress(FitError):  # the report tells of an embedding that failed
        phi = next((Embedding.load(path).coordinates for path in files.paths("embedding")), None)
    return RoundInputs(
        data=dataset.training(job.subset.size, job.subset.seed),
        held_out=dataset.take(dataset.split == "test"),
        phi=phi,
        steps=job.steps,
        seed=job.seed,
    )


def _context(
    job: jobs.AutoJob, files: Files, mpc: MPC, data: Dataset, earlier: list[Round]
) -> TrainingContext:
    robust_setup = None
    if job.robust:
        robust_setup = RobustSetup(
            job.robust, files.path("settling_set"), files.paths("robust_runs")
        )
    solved = files.paths("demonstrations") + files.paths("falsifications")
    view = View(mpc.model, chosen(job.parametrization, data.interface.variables))
    validation_set = TestSet.load(files.paths("validation_set"))
    try:
        context = TrainingContext(
            mpc=mpc,
            view=view,
            data=with_drift_region(data, view, validation_set),
            goal=job.goal,
            closed_loop=job.closed_loop,
            validation_set=validation_set,
            aggregated=AggregatedData.load(solved),
            robust_setup=robust_setup,
        )
    except NoBaseline as reason:
        raise FitError(str(reason)) from None
    context.add_counterexamples(sequence.counterexamples_of(earlier))
    return context


def _train_further(
    trainer: Trainer, files: Files, earlier: list[Round]
) -> tuple[PolicyNetwork, Round]:
    """Runs a round of training, from the last network that was not distilled if there is one."""
    trained = [number for number, each in enumerate(earlier) if not each.distilled]
    network = PolicyNetwork.load(files.paths("earlier_networks")[trained[-1]]) if trained else None
    run_round = train_discrete_round if trainer.context.model.values else train_round
    return run_round(trainer, network, [earlier[number] for number in trained])


def _save(result: tuple[PolicyNetwork, Round] | None, meta: Record, path: Path) -> None:
    if result is None:
        write_arrays(path, meta, {})
        return
    network, record = result
    log.info("; ".join(record.actions))
    network.save(path, meta | {"round": record.model_dump()})
