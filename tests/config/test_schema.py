"""The schema for editors and the key reference, which are generated from the config models."""

import json
import re
import runpy

import jsonschema
import pytest
from helpers import ROOT

from manifold_mpc.config.reading import document
from manifold_mpc.config.reading.loading import from_files
from manifold_mpc.config.root import Config
from manifold_mpc.pipeline.validation import validate


def test_generated_files_are_current():
    for path, text in runpy.run_path(ROOT / "tools/generate.py")["generated"]().items():
        assert path.read_text() == text, f"{path.name} is stale: run `make generated`"


@pytest.mark.slow
def test_the_schema_accepts_our_configs_and_refuses_unknown_keys():
    schema = json.loads((ROOT / "config.schema.json").read_text())
    for path in [
        ROOT / "config.yaml",
        ROOT / "src/manifold_mpc/starter.yaml",
        *ROOT.glob("examples/*.yaml"),
    ]:
        jsonschema.validate(document.read(path).data, schema)
        validate(from_files([path]))
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"systems": {"a": {"horizn": 1}}}, schema)


def test_every_section_and_key_has_a_description():
    schema = Config.model_json_schema()
    for name, model in (schema["$defs"] | {"Config": schema}).items():
        for key, entry in ({"": model} | model["properties"]).items():
            if key != "kind":
                assert re.fullmatch(r"[A-Z].*\.\s*", entry.get("description", ""), re.S), (
                    name,
                    key,
                )
