"""Flash and stack of `tuned` on a Cortex-M4. Needs `make` and Debian's gcc-arm-none-eabi."""

import subprocess
import tempfile
from pathlib import Path

from common import TUNED, row

FLAGS = (
    "-std=c99 -O2 -Wall -Wextra -Werror -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16"
)


def main(folder: Path) -> None:
    def tool(name: str, *arguments: str) -> str:
        return subprocess.check_output([f"arm-none-eabi-{name}", *arguments], cwd=folder, text=True)

    print(tool("gcc", "--version").splitlines()[0], FLAGS, "", sep="\n")
    row("parametrization", "flash with libm, bytes", "static RAM, bytes", "stack, bytes")
    row(*["---"] * 4)
    for view in ("alpha", "beta", "gamma"):
        source = Path(str(TUNED.with_suffix(".c")).replace("alpha", view)).resolve()
        tool("gcc", *FLAGS.split(), "-fstack-usage", "-c", str(source))
        link = ["--specs=nano.specs", "-nostartfiles", "-Wl,--gc-sections,-e,cstr_control"]
        tool("gcc", *FLAGS.split(), *link, "controller.o", "-lm", "-o", "controller.elf")
        text, data, bss = map(int, tool("size", "controller.elf").splitlines()[1].split()[:3])
        row(view, f"{text + data:,}", data + bss, (folder / "controller.su").read_text().split()[1])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
