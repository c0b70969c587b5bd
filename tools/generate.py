"""Writes the files that are derived from the config models and the pins: `make generated`."""

import json
from pathlib import Path
from typing import Any

from manifold_mpc.config.root import Config

ROOT = Path(__file__).resolve().parents[1]
SECTIONS = {
    "Config": "Top level",
    "Run": "run",
    "System": "systems.NAME",
    "State": "systems.NAME.states.NAME",
    "Input": "systems.NAME.inputs.NAME",
    "Reference": "systems.NAME.references.NAME and parameters.NAME",
    "Table": "systems.NAME.tables.NAME",
    "TableFile": "systems.NAME.tables.NAME, from a file",
    "Linear": "systems.NAME.linear",
    "Cost": "systems.NAME.cost",
    "Constraint": "systems.NAME.constraints[]",
    "Integrator": "systems.NAME.integrator",
    "Solver": "systems.NAME.solver",
    "Sensor": "systems.NAME.sensors.NAME",
    "History": "systems.NAME.parametrizations.NAME, as a history",
    "Choice": "systems.NAME.parametrizations.NAME, as a choice of sensors",
    "Starts": "systems.NAME.starts",
    "Sampling": "systems.NAME.sampling",
    "ClosedLoop": "systems.NAME.closed_loop",
    "Goal": "systems.NAME.goal",
    "Stress": "systems.NAME.stress",
    "Scenario": "systems.NAME.scenarios.NAME",
    "Bifurcation": "systems.NAME.bifurcation",
    "DiffusionMaps": "embeddings.NAME, kind dmaps (the default)",
    "PCA": "embeddings.NAME, kind pca",
    "Polynomial": "regressors.NAME, kind polynomial",
    "Network": "regressors.NAME, kind network",
    "GaussianProcess": "regressors.NAME, kind gp",
    "Harmonics": "regressors.NAME, kind harmonics",
    "Pyramids": "regressors.NAME, kind pyramids",
    "Estimator": "regressors.NAME, kind estimator",
    "Chain": "controllers.NAME, kind chain (the default)",
    "Direct": "controllers.NAME, kind direct",
    "Joint": "controllers.NAME, kind joint",
    "Auto": "controllers.NAME, kind auto",
    "Refinement": "controllers.NAME.refine",
    "Observer": "observers.NAME",
    "Studies": "studies",
    "SparseFeedback": "studies.sparse_feedback",
    "Guarantee": "studies.guarantee",
}
RENAMED = {
    "oneOf": "anyOf",
    # Pydantic writes a limit that follows a validator under its own name, which no editor knows.
    "ge": "minimum",
    "le": "maximum",
    "gt": "exclusiveMinimum",
    "lt": "exclusiveMaximum",
}


def for_overlays(node: Any) -> Any:
    """Adapts the models' JSON schema to a user's file, which is merged over the defaults.

    There no key is required, null removes an entry, and a number may be written as an expression.
    """
    if isinstance(node, list):
        return [for_overlays(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {
        RENAMED.get(key, key): for_overlays(value)
        for key, value in node.items()
        if key != "required" and not (key == "title" and isinstance(value, str))
    }
    if isinstance(node.get("description"), str):
        node["description"] = " ".join(node["description"].split())
    if node.get("type") in ("number", "integer"):
        node["type"] = [node["type"], "string"]
    for entry in node.get("properties", {}).values():
        if "$ref" in entry:
            entry["anyOf"] = [{"$ref": entry.pop("$ref")}]
        if entry.get("type") in ("object", "array"):
            entry["type"] = [entry["type"], "null"]
        elif "anyOf" in entry and {"type": "null"} not in entry["anyOf"]:
            entry["anyOf"].append({"type": "null"})
    if isinstance(node.get("additionalProperties"), dict):
        node["additionalProperties"] = {"anyOf": [node["additionalProperties"], {"type": "null"}]}
    return node


def reference(schema: dict[str, Any]) -> str:
    """Returns the page that lists every config key, with one table for each section."""
    models = schema["$defs"] | {"Config": schema}
    lines = [
        "# Config keys",
        "",
        "This page lists every key with its default. `make generated` writes it from the config",
        "models. [The config file](config-file.md) explains how files are read and combined.",
    ]
    listed = [name for name in SECTIONS if name in models]
    for name in [*listed, *sorted(set(models) - set(SECTIONS))]:
        lines += [
            "",
            f"## {SECTIONS.get(name, name)}",
            "",
            " ".join(models[name]["description"].split("\n\n")[0].split()),
            "",
            "| key | default | meaning |",
            "|---|---|---|",
        ]
        for key, entry in models[name]["properties"].items():
            if key == "kind":
                continue
            default = "required" if key in models[name].get("required", ()) else ""
            if entry.get("default") not in (None, [], {}, [None, None]):
                default = f"`{json.dumps(entry['default']).strip(chr(34))}`"
            meaning = " ".join(entry.get("description", "").split())
            if choices := entry.get("enum") or entry.get("items", {}).get("enum"):
                meaning += f" Choices: {', '.join(f'`{choice}`' for choice in choices)}."
            lines.append(f"| `{key}` | {default} | {meaning} |")
    return "\n".join(lines) + "\n"


def conda_environment() -> str:
    """Returns a conda environment with the same pins as `envs/requirements.txt`."""
    pins = [
        line for line in (ROOT / "envs/requirements.txt").read_text().splitlines() if "==" in line
    ]
    head = "# Generated from requirements.txt by `make generated`.\nchannels:\n  - conda-forge\n"
    return f"{head}dependencies:\n  - python=3.11\n  - pip\n  - pip:\n" + "".join(
        f"      - {pin}\n" for pin in pins
    )


def generated() -> dict[Path, str]:
    """Returns the text that each generated file should have."""
    schema = Config.model_json_schema()
    return {
        ROOT / "config.schema.json": json.dumps(for_overlays(schema), indent=1) + "\n",
        ROOT / "docs/reference/keys.md": reference(schema),
        ROOT / "envs/environment.yaml": conda_environment(),
    }


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text)
