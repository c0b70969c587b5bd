"""Times the default run of the working tree and of the first release, each from an empty folder.

Both use this Python environment. The project's git history is needed.
"""

import tempfile
from pathlib import Path

from support import ROOT
from support.command_line import argument_parser
from support.records import csv_file, record
from support.workflows import checkout, compile_bytecode, run_workflow

FIRST_RELEASE = "8824b31"


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    targets = ["results/singular/policies.csv"] if quick else []
    with tempfile.TemporaryDirectory() as temporary:
        old, new = checkout(FIRST_RELEASE, Path(temporary, "old")), Path(temporary, "new")
        new.mkdir()
        compile_bytecode(ROOT)
        first = run_workflow(old, *targets, source=old)
        seconds = {
            f"the first release, {FIRST_RELEASE}": first,
            "the commit named below": run_workflow(new, *targets),
        }
    rows = [
        {"version": version, "wall_seconds": round(spent), "ratio": f"{spent / first:.2f}"}
        for version, spent in seconds.items()
    ]
    record(csv_file("default_run", quick=quick), rows)


if __name__ == "__main__":
    main()
