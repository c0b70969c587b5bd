"""The identifier of a controller's weights and settings."""

import re
import zipfile
from xml.etree import ElementTree

import numpy as np
import pytest
from export.deployment import export
from helpers import DATA, interface_of

import manifold_mpc
from manifold_mpc.files import read_arrays, write_arrays
from manifold_mpc.runtime import storage
from manifold_mpc.runtime.identifier import identifier_of
from manifold_mpc.runtime.layers import Affine


def saved(path, **settings):
    layers = [Affine(np.eye(1), np.zeros(1))]
    storage.save(path, "controller", layers, interface_of(1, horizon=1), settings)
    return manifold_mpc.load(path).identifier


def test_it_names_the_release_and_follows_the_settings_but_not_the_verdict(tmp_path):
    path = tmp_path / "controller.npz"
    identifier = saved(path, problem={"dt": 0.1})
    assert re.fullmatch(re.escape(manifold_mpc.__version__) + "-[0-9a-f]{16}", identifier)
    assert saved(path, problem={"dt": 0.1}, verdict={"verdict": "fail"}) == identifier
    assert saved(path, problem={"dt": 0.2}) != identifier
    assert saved(path, problem={"dt": 0.1}, c_precision="double") != identifier


@pytest.mark.parametrize("name", ["format_1", "release_2/cart", "release_2/rod"])
def test_the_last_digit_of_any_array_changes_it_and_the_files_layout_does_not(name, tmp_path):
    identifier = manifold_mpc.load(DATA / f"{name}.npz").identifier
    assert identifier.startswith("unrecorded-")
    meta, arrays = read_arrays(DATA / f"{name}.npz")
    reordered = {key: np.array(array, order="F") for key, array in reversed(arrays.items())}
    write_arrays(tmp_path / "again.npz", dict(reversed(meta.items())), reordered)
    assert manifold_mpc.load(tmp_path / "again.npz").identifier == identifier
    for key, array in arrays.items():
        if array.size:
            changed = array.copy()
            changed.reshape(-1).view(np.uint8)[0] ^= 1
            assert identifier_of(meta, arrays | {key: changed}) != identifier, key


def test_the_release_in_a_file_stays_text():
    identifier = identifier_of({"settings": {}, "release": '1" */\n<'}, {})
    assert re.fullmatch(r"1_+-[0-9a-f]{16}", identifier)


@pytest.mark.slow
def test_the_header_and_the_fmu_carry_it_under_any_name(tmp_path):
    identifier = saved(file := tmp_path / "controller.npz", c_precision="float")
    export(file, "one", tmp_path)
    export(file, "other", tmp_path, "fmu")
    assert f'#define ONE_IDENTIFIER "{identifier}"' in (tmp_path / "one.h").read_text()
    with zipfile.ZipFile(tmp_path / "other.fmu") as fmu:
        assert ElementTree.fromstring(fmu.read("modelDescription.xml")).get("version") == identifier
        assert f'#define OTHER_IDENTIFIER "{identifier}"' in fmu.read("sources/other.h").decode()
