"""The jobs of a round of `auto`, from their files to the library and back."""

from contextlib import suppress

import numpy as np

from manifold_mpc.config.sampling import chosen
from manifold_mpc.errors import FitError
from manifold_mpc.features.dataset import Dataset
from manifold_mpc.features.view import View
from manifold_mpc.files import Record, write_arrays
from manifold_mpc.judging.court import Rigging
from manifold_mpc.judging.reference import NoReference
from manifold_mpc.manifold.embedding import Embedding
from manifold_mpc.mpc.preparation import open_mpc
from manifold_mpc.mpc.solver import MPC
from manifold_mpc.pipeline import jobs
from manifold_mpc.pipeline.harness import Files
from manifold_mpc.progress import log
from manifold_mpc.seeds import generator
from manifold_mpc.training import auto, shrinking
from manifold_mpc.training.journal import best_of, read_meta, read_rounds
from manifold_mpc.training.probe import WIDER, Probe
from manifold_mpc.training.school import School
from manifold_mpc.training.student import Student


def _school(job: jobs.InSchool, files: Files, mpc: MPC, data: Dataset) -> School:
    view = View(mpc.model, chosen(job.parametrization, data.interface.variables))
    notes = files.paths("notes") + files.paths("probes")
    try:
        rig = Rigging(job.chain, files.path("pace"), files.paths("chain")) if job.chain else None
        practice = files.paths("practice")
        return School(mpc, view, data, job.goal, job.closed_loop, practice, notes, rig)
    except NoReference as reason:
        raise FitError(str(reason)) from None


def _material(job: jobs.AutoRound, files: Files) -> auto.Material:
    whole, phi = Dataset.load(files.path("dataset")), None
    data = whole.training(job.subset.size, job.subset.seed)
    with suppress(FitError):  # the report tells of an embedding that failed
        phi = next((Embedding.load(path).coordinates for path in files.paths("embedding")), None)
    return auto.Material(data, whole.take(whole.split == "test"), phi, job.steps, job.seed)


def shrink(job: jobs.AutoRound, files: Files) -> None:
    material, trained = _material(job, files), files.paths("trained")
    rounds = read_rounds(trained, files.paths("probes"))
    teacher = Student.load(trained[best_of(rounds, job.goal)])
    with open_mpc(job.problem, *files.paths("mpc")) as mpc:
        school = _school(job, files, mpc, material.data)
        found, tried = shrinking.one_round(material, school, teacher, rounds, job.goal)
    meta: Record = {"tried": [each.model_dump() for each in tried]}
    if found:
        log.info("; ".join(found[1].actions))
        found[0].save(files.path("student"), meta | {"round": found[1].model_dump()})
    else:
        write_arrays(files.path("student"), meta, {})


def train(job: jobs.AutoRound, files: Files) -> None:
    material = _material(job, files)
    if not job.problem.has_model:
        student, record = auto.without_model(material, job.goal.weights)
    else:
        trained = files.paths("trained")
        with open_mpc(job.problem, *files.paths("mpc")) as mpc:
            student, record = auto.one_round(
                material,
                _school(job, files, mpc, material.data),
                Student.load(trained[-1]) if trained else None,
                read_rounds(trained, files.paths("probes")),
            )
    log.info("; ".join(record.actions))
    student.save(files.path("student"), {"round": record.model_dump()})


def probe(job: jobs.AutoProbe, files: Files) -> None:
    data = Dataset.load(files.path("dataset")).training(job.subset.size, job.subset.seed)
    student = Student.load(files.path("student"))
    with open_mpc(job.problem, *files.paths("mpc")) as mpc:
        school = _school(job, files, mpc, data)
        shard = Probe(
            mpc,
            school.loop(student),
            school.controller(student),
            school.practice,
            job.goal,
            school.region,
            generator(job.seed),
            (school.chain, school.driver(student)) if school.chain else None,
        )
        rows = np.arange(len(school.lessons.x))[job.shard :: job.shards]
        # The search for a smaller network has tried it from thousands of starts already.
        part = 3 if read_meta(files.path("student"))["round"]["shrunk"] else 1
        finding, notes = shard(
            -(-job.starts // part),
            -(-job.sample // part),
            WIDER * job.starts,
            job.policies,
            school.lessons,
            rows,
        )
    log.info(finding.verdict.reason if finding.verdict.faults else "no start broke the goal")
    notes.save(files.path("probe"), {"finding": finding.model_dump()})
