# The validated config, the folders of the results, and the functions that every rule calls.
#
# Each rule's shell command has the form that manifold_mpc.pipeline.execution.harness reads:
#
#     script.py LOG RECEIPT --input_name FILE... -- --output_name FILE... <<< SETTINGS
#
# `script:` is not used, as it fails on a path with a space and writes nothing to the log.

import os
import sys
from pathlib import Path

import manifold_mpc
from manifold_mpc.config.reading.loading import from_snakemake
from manifold_mpc.errors import UserError
from manifold_mpc.pipeline.console.messages import Closing, opening
from manifold_mpc.pipeline.execution import forking
from manifold_mpc.pipeline.execution.lock import lock_results
from manifold_mpc.pipeline.launch import with_file_path
from manifold_mpc.pipeline.planning.plan import Plan
from manifold_mpc.pipeline.planning.resources import Needs
from manifold_mpc.pipeline.planning.settings import Settings
from manifold_mpc.pipeline.provenance import sources
from manifold_mpc.pipeline.provenance.receipts import Ledger, Receipt
from manifold_mpc.pipeline.validation import validate
from manifold_mpc.report.columns import COLUMNS


def or_exit(function, *arguments):
    """Calls the function, and ends the run with a plain message if it raises a UserError."""
    try:
        return function(*arguments)
    except UserError as error:
        print(f"error: {error}", file=sys.stderr, flush=True)
        os._exit(1)  # Snakemake would wrap any exception in the Snakefile's line and a traceback


def read_config():
    files, values = command_line_config()
    overrides = None if is_module() else with_file_path(values)
    return validate(from_snakemake(WORKFLOW.parent, config, files, overrides))


WORKFLOW = folder_of_this_file().parent
plan = Plan(or_exit(read_config))
settings = Settings(plan, WORKFLOW)
needs = Needs(plan)

RESULTS = Path(plan.config.results)
LOGS = RESULTS / "logs"
SYSTEM = RESULTS / "{system}"
PARAMETRIZATION = SYSTEM / "{parametrization}"
CONTROLLER = PARAMETRIZATION / "controllers/{controller}"
MPC = [SYSTEM / "mpc/scheme.json", SYSTEM / "mpc/derivatives.so"]
# The MPC's settling time in this shard sets the length of every run with output feedback.
SETTLING_SET = SYSTEM / "mpc/validation_set/000.npz"

# A folder that is newer than every result; see `if_outdated`.
NOW = Path(".snakemake/manifold-mpc-now")
NOW.mkdir(parents=True, exist_ok=True)

ledger = Ledger(RESULTS)
if is_main_process():
    os.utime(NOW)
    sources.note_start()
    if not is_module():
        Closing(plan, ledger, is_whole_run)

# Passed by environment, so that moving the project changes no command and reruns nothing.
os.environ.update(
    MANIFOLD_MPC_PYTHON="python" if uses_conda() else sys.executable,
    MANIFOLD_MPC_WORKFLOW=str(WORKFLOW),
)
if uses_conda():  # that environment holds the pinned dependencies, but not this package
    os.environ.update(PYTHONPATH=str(Path(manifold_mpc.__file__).parents[1]))

# By default glibc returns each large array to the system, and faults it in again for the next.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**27))


def run_script(name):
    """Returns the command that runs a file of workflow/scripts, as a fork if there is a server."""
    folder = '"$MANIFOLD_MPC_WORKFLOW"'
    return f'"$MANIFOLD_MPC_PYTHON" -IS {folder}/launch.py {folder}/scripts/{name}'


def receipt_file(name):
    """Returns a params function: the file in which a rule's job records what it made from what."""
    return lambda w: str(Receipt.of_job(RESULTS, name, dict(w.items())).path)


def if_outdated(name):
    """Returns an input function that makes Snakemake rerun a job unless its receipt is current.

    The input is `NOW`. Its age is ignored, unless the job's results are damaged or were made from
    other settings, code or inputs.
    """

    def now(w):
        receipt = Receipt.of_job(RESULTS, name, dict(w.items()))
        return ancient(str(NOW)) if ledger.is_current(receipt, settings(name)(w)) else str(NOW)

    return now


def one_of(names):
    """Returns a pattern that matches these names, and nothing at all if there are none."""
    return "|".join(dict.fromkeys(names)) or "[^\\s\\S]"


wildcard_constraints:
    system=one_of(plan.systems),
    parametrization=one_of(view for name in plan.systems for view in plan.config.views(name)),
    controller=one_of(plan.variants.controllers),
    observer=one_of(plan.variants.observers),
    embedding=one_of(plan.variants.embeddings),
    map=one_of(plan.variants.maps),
    round="[0-9]+",
    shard="(?:[a-z]+-)?[0-9]+",
    split="test_set|validation_set",
    topic="manifold|control|studies",
