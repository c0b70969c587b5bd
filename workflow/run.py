"""`run.py REQUIRED OPTION...` runs Snakemake, and then decides the exit code from the results."""

import sys

from snakemake.cli import main

if __name__ == "__main__":
    required = sys.argv.pop(1)
    try:
        main()
    except SystemExit as ending:
        if ending.code:
            raise
    from manifold_mpc.pipeline.console.messages import (
        exit_code,  # slow to import, so not before an error
    )

    sys.exit(exit_code(required))
