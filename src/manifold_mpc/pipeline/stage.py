"""One rule of the workflow: what it builds from what. Its log and its command follow from that."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from manifold_mpc.pipeline.provenance.receipts import Receipt

_WORKFLOW = '"$MANIFOLD_MPC_WORKFLOW"'


def literal_paths(files: list[Path]) -> list[str]:
    """Those that Snakemake would not read as patterns. It has no way to escape the others."""
    return [str(file) for file in files if not re.search(r"[{}<>]", str(file))]


@dataclass(frozen=True)
class Stage:
    name: str
    output: dict[str, Any]
    input: dict[str, Any] = field(default_factory=dict)
    priority: int = 0
    local: bool = False
    """A roll-up, which is not worth sending to a cluster."""
    only: dict[str, str] = field(default_factory=dict)
    """Patterns that wildcards must match."""
    script: str = ""
    """The default is the rule's name."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "script", self.script or self.name)

    @property
    def log(self) -> Path:
        """system/parametrization/script/the other wildcards, as far as the rule has them."""
        names = dict.fromkeys(re.findall(r"\{\w+\}", str(next(iter(self.output.values())))))
        owners = [name for name in names if name in ("{system}", "{parametrization}")]
        others = [name for name in names if name not in owners]
        return Path("/".join([*owners, self.script, *others]) + ".log")

    @property
    def command(self) -> str:
        inputs = [f"--{name} {{input.{name}:q}}" for name in self.input]
        outputs = [f"--{name} {{output.{name}:q}}" for name in self.output]
        options = [*inputs, "--", *outputs]
        script = f"{_WORKFLOW}/scripts/*/{self.script}.py"
        program = f'"$MANIFOLD_MPC_PYTHON" -IS {_WORKFLOW}/launch.py {script}'
        return f"{program} {{log:q}} {len(self.log.parts)} {' '.join(options)} <<< {{params.job:q}}"

    def receipt(self, logs: Path, wildcards: dict[str, str]) -> Receipt:
        return Receipt.beside(logs / str(self.log).format(**wildcards), len(self.log.parts))
