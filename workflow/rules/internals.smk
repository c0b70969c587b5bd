# Every use of Snakemake's `workflow` object. A Snakefile has no documented way to do these things,
# so pyproject.toml caps Snakemake's version. Check this file before raising that cap.

from pathlib import Path


def folder_of_this_file():
    return Path(str(workflow.current_basedir)).resolve()


def is_module():
    """Whether another workflow uses this one as a module, with a config of its own."""
    return workflow.modifier.skip_configfile


def command_line_config():
    """Returns the files of --configfile and the values of --config, which `config` has merged."""
    return workflow.config_settings.configfiles, workflow.config_settings.config


def is_main_process():
    """False where a cluster's job reads the Snakefile again."""
    return workflow.is_main_process


def runs_jobs_locally():
    return not workflow.non_local_exec


def uses_conda():
    return any(each.name == "CONDA" for each in workflow.deployment_settings.deployment_method)


def is_whole_run():
    """Whether Snakemake set out to make every result, and to wait for it."""
    if workflow.scheduler is None or workflow.dryrun or workflow.touch:
        return False
    asked = workflow.dag_settings
    partial = any(
        [asked.until, asked.omit_from, asked.allowed_rules, asked.batch, asked.target_jobs]
    )
    waits = not workflow.remote_execution_settings.immediate_submit
    return set(asked.targets) <= {"all"} and waits and not partial


def lift_default_rate_limit():
    """Stops Snakemake from waking once a second for every job that has ever ended.

    It does so under any limit, and --max-jobs-per-timespan has no value that means no limit.
    """
    limiter = workflow.scheduler.job_rate_limiter
    if limiter and (limiter.max_jobs, limiter.timespan) == (100, 1):
        workflow.scheduler.job_rate_limiter = None
