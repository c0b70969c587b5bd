"""`snakemake --logger manifold-mpc`. Snakemake finds this package by its name, on every start."""

import logging
from typing import Any

from snakemake_interface_logger_plugins.base import LogHandlerBase
from snakemake_interface_logger_plugins.common import LogEvent

# Snakemake's remarks that say again what the display has said.
_REPEATS = ("Exiting because", "At least one job did not", "WorkflowError:\nAt least one job")


class LogHandler(LogHandlerBase):
    writes_to_stream = has_filter = True
    writes_to_file = has_formatter = needs_rulegraph = False

    def __post_init__(self) -> None:
        from manifold_mpc.pipeline.display import Display

        self._display, self._failed = Display(), set[int]()

    def emit(self, record: logging.LogRecord) -> None:
        fields: dict[str, Any] = vars(record)
        event, display = fields.get("event"), self._display
        if self.common_settings.dryrun:  # there Snakemake's own words are the point
            if event != LogEvent.SHELLCMD and record.levelno >= logging.INFO:
                display.say(self.format(record))
        elif event == LogEvent.RUN_INFO:
            display.begin(fields["stats"])
        elif event == LogEvent.JOB_INFO:
            display.started(fields["jobid"], fields["rule_name"])
        elif event == LogEvent.JOB_FINISHED:
            display.ended(fields["job_id"])
        elif event == LogEvent.JOB_ERROR:
            if fields["jobid"] not in self._failed:
                self._failed.add(fields["jobid"])
                display.failed(fields["rule_name"], list(fields["log"]))
        elif record.levelno >= logging.WARNING:
            text = record.getMessage()
            if not (text.startswith(_REPEATS) or "CalledProcessError" in text):
                display.say(text, "yellow" if record.levelno == logging.WARNING else "red")

    def close(self) -> None:
        self._display.end()
        super().close()
