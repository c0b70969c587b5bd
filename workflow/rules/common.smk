# The validated config, and the lists of files that depend on it.

import os
import sys
from pathlib import Path

import manifold_mpc
from manifold_mpc.config.reading.loading import from_snakemake
from manifold_mpc.errors import UserError
from manifold_mpc.pipeline.execution import forking
from manifold_mpc.pipeline.provenance import sources
from manifold_mpc.pipeline.console.messages import Closing, opening
from manifold_mpc.pipeline.launch import with_file_path
from manifold_mpc.pipeline.execution.lock import claim
from manifold_mpc.pipeline.planning.plan import Plan
from manifold_mpc.pipeline.provenance.receipts import Ledger
from manifold_mpc.pipeline.planning.resources import Needs
from manifold_mpc.pipeline.planning.settings import Settings
from manifold_mpc.pipeline.stage import Stage, literal_paths
from manifold_mpc.pipeline.validation import validate
from manifold_mpc.report.columns import COLUMNS


def or_exit(function, *arguments):
    try:
        return function(*arguments)
    except UserError as error:
        print(f"error: {error}", file=sys.stderr, flush=True)
        os._exit(1)  # Snakemake would wrap any exception in the Snakefile's line and a traceback


def read_config():
    given = workflow.config_settings
    overrides = None if workflow.modifier.skip_configfile else with_file_path(given.config)
    return validate(from_snakemake(WORKFLOW.parent, config, given.configfiles, overrides))


WORKFLOW = Path(str(workflow.current_basedir)).resolve().parent
plan = Plan(or_exit(read_config))
settings, needs = Settings(plan, WORKFLOW), Needs(plan)

RESULTS = Path(plan.config.results)
SYSTEM = RESULTS / "{system}"
VIEW = SYSTEM / "{parametrization}"
CONTROLLER = VIEW / "controllers" / "{controller}"
LOGS = RESULTS / "logs"
MPC = [SYSTEM / "mpc" / "scheme.json", SYSTEM / "mpc" / "derivatives.so"]


def is_whole_run():
    """Whether Snakemake set out to make every result, and to wait for it."""
    if workflow.scheduler is None or workflow.dryrun or workflow.touch:
        return False
    asked = workflow.dag_settings
    partial = asked.until or asked.omit_from or asked.allowed_rules or asked.batch
    waits = not workflow.remote_execution_settings.immediate_submit
    return set(asked.targets) <= {"all"} and waits and not partial


ledger = Ledger(RESULTS)
if workflow.is_main_process:
    sources.note_start()
    if not workflow.modifier.skip_configfile:
        Closing(plan, ledger, is_whole_run)

IN_PAPER = bool(settings.claimed)

# Passed by environment, so that moving the project changes no command and reruns nothing.
# `script:` is not used: it fails on a path with a space, and it writes nothing to the log.
USES_CONDA = any(each.name == "CONDA" for each in workflow.deployment_settings.deployment_method)
os.environ.update(
    MANIFOLD_MPC_PYTHON="python" if USES_CONDA else sys.executable,
    MANIFOLD_MPC_WORKFLOW=str(WORKFLOW),
)

# By default glibc returns each large array to the system, and faults it in again for the next.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**27))

if USES_CONDA:  # that environment holds the pins, but not this package
    os.environ.update(PYTHONPATH=str(Path(manifold_mpc.__file__).parents[1]))


def lift_rate_limit(scheduler):
    """With its default limit, Snakemake wakes once a second for every job that has ever ended."""
    limiter = getattr(scheduler, "job_rate_limiter", None)
    if limiter and (limiter.max_jobs, limiter.timespan) == (100, 1):
        scheduler.job_rate_limiter = None


def one_of(names):
    return "|".join(names) or "[^\\s\\S]"


wildcard_constraints:
    system=one_of(plan.systems),
    parametrization=one_of({view: 0 for name in plan.systems for view in plan.config.views(name)}),
    controller=one_of(plan.variants.controllers),
    observer=one_of(plan.variants.observers),
    embedding=one_of(plan.variants.embeddings),
    map=one_of(plan.variants.maps),
    round="[0-9]+",
    survey="[0-9]+",
    use="surveys|practice",
    topic="manifold|control|studies",


STAGES = []


def stage(name, output, **more):
    """Declares a rule, which jobs.smk then makes."""
    STAGES.append(Stage(name, output=output, **more))


# A folder that is newer than every result. A job takes it as an input, whose age counts only if
# the job's results are damaged, or were made from other settings or inputs.
NOW = Path(".snakemake/manifold-mpc-now")
NOW.mkdir(parents=True, exist_ok=True)
if workflow.is_main_process:
    os.utime(NOW)


def newer_if_stale(each):
    def now(w):
        receipt = each.receipt(LOGS, dict(w.items()))
        current = ledger.is_current(receipt, settings(each.script)(w))
        return ancient(str(NOW)) if current else str(NOW)

    return now


def in_view(w, folder, names):
    return [RESULTS / w.system / w.parametrization / folder / f"{name}.npz" for name in names]


def in_each(section, file):
    """For every parametrization of a system, the file of every name in a section."""
    return lambda w: [
        RESULTS / w.system / view / section / file.format(name)
        for view, name in plan.each(w.system, section)
    ]


def shard_files(w):
    return [RESULTS / w.system / "shards" / f"{name}.npz" for name in plan.shards(w.system)]


def datasets(w):
    return [RESULTS / w.system / view / "dataset.npz" for view in plan.config.views(w.system)]


def sensor_files(system, views):
    return [RESULTS / system / v / "sensors.json" for v in views if plan.chooses(system, v)]


def embedding_of_map(w):
    return in_view(w, "embeddings", filter(None, [plan.variants.maps[w.map].embedding]))


def maps_of_controller(w):
    if plan.variants.controllers[w.controller].auto:
        return in_view(w, "auto", [w.controller])
    if plan.is_refined(w.system, w.controller):
        return in_view(w, "refined", [w.controller])
    return in_view(w, "maps", plan.variants.controllers[w.controller].maps)


def maps_of_observer(w):
    return in_view(w, "maps", plan.variants.observers[w.observer].maps)


def run_files(system, names):
    return [RESULTS / system / "mpc" / "runs" / f"{name}.npz" for name in names]


def survey_files(w):
    return [RESULTS / w.system / "mpc" / "surveys" / f"{k}.npz" for k in plan.surveys(w.system)]


def practice_files(kind):
    folder = RESULTS / "{}" / "mpc" / "practice"
    return lambda w: [f"{folder}/{kind}-{k}.npz".format(w.system) for k in plan.practice(w.system)]


def rigging(use):
    """What a system with sensors or uncertain constants adds to a job's inputs."""

    def files(names):
        return lambda w: [
            RESULTS / w.system / "mpc" / name
            for name in names(w)
            if plan.config.systems[w.system].needs_robust_validation
        ]

    return dict(
        pace=files(lambda w: ["practice/survey-000.npz"]),
        chain=files(lambda w: [f"chain/{use}-{k}.npz" for k in plan.surveys(w.system)]),
    )


def round_files(w, name):
    """Of the rounds before this job's, or of all rounds."""
    count = int(w.get("round", plan.rounds(w.system, w.controller) + 1)) - 1
    return in_view(w, f"auto/{w.controller}", [name.format(k + 1) for k in range(count)])


def earlier_students(w):
    return round_files(w, "{}-student")


def earlier_probes(w):
    shards = [round_files(w, f"{{}}-probe-{shard}") for shard in plan.practice(w.system)]
    return [file for files in zip(*shards) for file in files]


def first_embedding(w):
    name = plan.variants.controllers[w.controller].embedding
    return in_view(w, "embeddings", [name] if name and w.round == "1" else [])


def mpc_files(w):
    return expand(MPC, system=w.system) if w.system in plan.modelled else []


def with_model(files):
    return lambda w: files(w) if w.system in plan.modelled else []


def records(system, topic):
    if topic == "manifold":
        return [RESULTS / system / "structure.json"]
    studies = plan.studies(system) if topic == "studies" else []
    files = [RESULTS / system / "studies" / f"{name}.json" for name in studies]
    return [RESULTS / system / "summary.json", *files]


ALL_RECORDS = [
    file
    for name in plan.systems
    for topic in ("manifold", "studies")
    for file in records(name, topic)
]
ALL_FIGURES = [
    RESULTS / "figures" / name / topic
    for name in plan.systems
    for topic in ["manifold", "control"] + ["studies"] * bool(plan.studies(name))
]
