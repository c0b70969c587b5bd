"""The jobs of a round of `auto`, from their files to the library and back."""

from contextlib import suppress
from pathlib import Path

import numpy as np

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
from manifold_mpc.progress import log
from manifold_mpc.seeds import generator
from manifold_mpc.training.auto import distillation, training_round
from manifold_mpc.training.auto.context import TrainingContext
from manifold_mpc.training.auto.falsifier import WIDER, Falsifier
from manifold_mpc.training.auto.records import (
    Round,
    best_of,
    counterexamples_of,
    needs_training,
    read_meta,
    read_rounds,
)
from manifold_mpc.training.fit.policy_network import PolicyNetwork
from manifold_mpc.validation.runs.baseline import NoBaseline
from manifold_mpc.validation.validator import RobustSetup


def _context(
    job: jobs.AutoJob, files: Files, mpc: MPC, data: Dataset, rounds: list[Round]
) -> TrainingContext:
    view = View(mpc.model, chosen(job.parametrization, data.interface.variables))
    notes = files.paths("demonstrations") + files.paths("falsifications")
    try:
        rig = (
            RobustSetup(job.robust, files.path("settling_set"), files.paths("robust_runs"))
            if job.robust
            else None
        )
        baseline = files.paths("validation_set")
        return TrainingContext(
            mpc,
            view,
            data,
            job.goal,
            job.closed_loop,
            baseline,
            notes,
            rig,
            counterexamples_of(rounds),
        )
    except NoBaseline as reason:
        raise FitError(str(reason)) from None


def _material(job: jobs.AutoRound, files: Files) -> training_round.Material:
    whole, phi = Dataset.load(files.path("dataset")), None
    data = whole.training(job.subset.size, job.subset.seed)
    with suppress(FitError):  # the report tells of an embedding that failed
        phi = next((Embedding.load(path).coordinates for path in files.paths("embedding")), None)
    return training_round.Material(
        data, whole.take(whole.split == "test"), phi, job.steps, job.seed
    )


def shrink(job: jobs.AutoRound, files: Files) -> None:
    """Looks for a smaller network. If that refutes the large one instead, it is trained further."""
    material, trained = _material(job, files), files.paths("earlier_networks")
    rounds = read_rounds(trained, files.paths("falsifications"))
    best = best_of(rounds, job.goal)
    with open_mpc(job.problem, *files.paths("mpc")) as mpc:
        context = _context(job, files, mpc, material.data, rounds)
        outcome = distillation.one_round(
            material, context, PolicyNetwork.load(trained[best]), rounds, job.goal
        )
        found = outcome.smaller
        meta: Record = {"tried": [each.model_dump() for each in outcome.tried]}
        if finding := outcome.against_teacher:
            meta["refuted"] = {"round": best, "finding": finding.model_dump()}
            rounds[best].findings.append(finding)
        if finding and not found and needs_training(rounds, job.goal, job.rounds):
            context.counterexamples = np.array(counterexamples_of(rounds))
            found = _train_further(material, context, trained, rounds)
    if found:
        log.info("; ".join(found[1].actions))
        found[0].save(files.path("network"), meta | {"round": found[1].model_dump()})
    else:
        write_arrays(files.path("network"), meta, {})


def train(job: jobs.AutoRound, files: Files) -> None:
    material = _material(job, files)
    if not job.problem.has_model:
        student, record = training_round.without_model(material, job.goal.weights)
    else:
        trained = files.paths("earlier_networks")
        rounds = read_rounds(trained, files.paths("falsifications"))
        with open_mpc(job.problem, *files.paths("mpc")) as mpc:
            context = _context(job, files, mpc, material.data, rounds)
            student, record = _train_further(material, context, trained, rounds)
    log.info("; ".join(record.actions))
    student.save(files.path("network"), {"round": record.model_dump()})


def _train_further(
    material: training_round.Material,
    context: TrainingContext,
    trained: list[Path],
    rounds: list[Round],
) -> tuple[PolicyNetwork, Round]:
    """One more round of training, from the last network of full size if there is one."""
    full = [k for k, each in enumerate(rounds) if not each.shrunk]
    student = PolicyNetwork.load(trained[full[-1]]) if full else None
    return training_round.one_round(material, context, student, [rounds[k] for k in full])


def falsify(job: jobs.AutoFalsify, files: Files) -> None:
    data = Dataset.load(files.path("dataset")).training(job.subset.size, job.subset.seed)
    student = PolicyNetwork.load(files.path("network"))
    with open_mpc(job.problem, *files.paths("mpc")) as mpc:
        earlier = read_rounds(files.paths("earlier_networks"), files.paths("falsifications"))
        context = _context(job, files, mpc, data, earlier)
        shard = Falsifier(
            mpc,
            context.loop(student),
            context.controller(student),
            context.baseline,
            job.goal,
            context.region,
            generator(job.seed),
            (context.robust, context.feedback(student)) if context.robust else None,
        )
        rows = np.arange(len(context.demonstrations.x))[job.shard :: job.shards]
        # The search for a smaller network has tried it from thousands of starts already.
        part = 3 if read_meta(files.path("network"))["round"]["shrunk"] else 1
        finding, notes = shard(
            -(-job.starts // part),
            -(-job.sample // part),
            WIDER * job.starts,
            job.policies,
            context.demonstrations,
            rows,
            context.counterexamples[job.shard :: job.shards],
        )
    log.info(finding.verdict.reason if finding.verdict.faults else "no start broke the goal")
    notes.save(files.path("falsification"), {"finding": finding.model_dump()})
