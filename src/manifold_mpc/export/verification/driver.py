"""Running a controller's C source under a small main program."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from manifold_mpc.compiler import output_of


def run_with_driver(source: Path, driver: str, stdin: bytes, flags: Sequence[str]) -> bytes:
    """Compiles `source` with the main program `driver`, runs it, and returns what it writes."""
    source = source.resolve()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "driver.c").write_text(driver)
        return output_of(Path(folder), stdin, *flags, f"-I{source.parent}", "driver.c", str(source))
