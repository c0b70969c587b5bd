"""`snakemake --logger manifold-mpc`. Snakemake finds this package by its name, on every start."""

import logging
import signal
import threading
from typing import Any

from snakemake_interface_logger_plugins.base import LogHandlerBase
from snakemake_interface_logger_plugins.common import LogEvent

# Snakemake's remarks that say again what the display has said.
_REPEATS = (
    "Exiting because",
    "At least one job did not",
    "WorkflowError:\nAt least one job",
    "RuleException:\nCalledProcessError",
)
_SEE_THE_LOGS = "For further error details see"


class LogHandler(LogHandlerBase):
    """Turns Snakemake's log records into the progress display."""

    writes_to_stream = has_filter = True
    writes_to_file = has_formatter = needs_rulegraph = False

    def __post_init__(self) -> None:
        from manifold_mpc.pipeline.console.display import Display

        self._display = Display()
        self._failed: set[tuple[int, str]] = set()
        self._interrupted = False
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, self._interrupt)

    def _interrupt(self, number: int, frame: Any) -> None:
        self._interrupted = True
        signal.default_int_handler(number, frame)

    def emit(self, record: logging.LogRecord) -> None:
        """Shows one record, unless it repeats what the display has said."""
        fields: dict[str, Any] = vars(record)
        event = fields.get("event")
        display = self._display
        if self._interrupted:  # jobs fail for that reason alone
            return
        if self.common_settings.dryrun:  # there Snakemake's own words are the point
            if event != LogEvent.SHELLCMD and record.levelno >= logging.INFO:
                display.say(self.format(record))
        elif event == LogEvent.RUN_INFO:
            display.begin(fields["stats"])
        elif event == LogEvent.JOB_INFO:
            logs, wildcards = fields["log"], fields["wildcards"]
            display.started(fields["jobid"], fields["rule_name"], logs, wildcards)
        elif event == LogEvent.JOB_FINISHED:
            display.ended(fields["job_id"])
        elif event == LogEvent.JOB_ERROR:
            message = (fields.get("rule_msg") or "").partition(_SEE_THE_LOGS)[0].strip()
            if (failure := (fields["jobid"], message)) not in self._failed:
                self._failed.add(failure)
                display.failed(fields["rule_name"], list(fields["log"]), message)
        elif event == LogEvent.GROUP_ERROR:  # each of its jobs is reported next
            display.failed("A group of jobs", list(fields["aux_logs"]))
        elif record.getMessage().startswith("Nothing to be done"):
            display.say("The results are up to date.")
        elif record.levelno >= logging.WARNING:
            text = record.getMessage()
            if not text.startswith(_REPEATS):
                display.say(text, "yellow" if record.levelno == logging.WARNING else "red")

    def close(self) -> None:
        """Ends the display, and says how to resume an interrupted run."""
        self._display.end()
        if self._interrupted:
            self._display.say("Interrupted. Finished jobs are kept, so the same command resumes.")
            self._interrupted = False
        super().close()
