# Solves each MPC offline, learns its manifold, fits controllers and reports on them.
#
# config.yaml beside this file holds the defaults. It is read in common.smk and not by `configfile:`,
# so that mistakes are reported with their file and line.

from snakemake.utils import min_version

from manifold_mpc.platforms import require_posix

min_version("9.27")
require_posix("The workflow")


report: "workflow/report/workflow.rst"


# Functions and constants.
include: "workflow/rules/internals.smk"
include: "workflow/rules/common.smk"
include: "workflow/rules/inputs.smk"
# Rules, in the order in which the data flows.
include: "workflow/rules/policies.smk"
include: "workflow/rules/manifold.smk"
include: "workflow/rules/maps.smk"
include: "workflow/rules/auto.smk"
include: "workflow/rules/controllers.smk"
include: "workflow/rules/closed_loop.smk"
include: "workflow/rules/report.smk"


rule all:
    """Make the report and the tables, and so every controller."""
    default_target: True
    input:
        RESULTS / "report.html",
        rules.tables.output,


onstart:
    or_exit(lock_results, RESULTS)
    ledger.publish()
    if runs_jobs_locally() and not uses_conda():
        forking.start()
        lift_default_rate_limit()
    for line in opening(plan, ledger):
        logger.warning(line)
