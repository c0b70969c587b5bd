"""`manifold-mpc export`, on files of the first release and on one with an estimator."""

import ctypes
import re
import shutil

import numpy as np
import pytest
from export.deployment import (
    LAW,
    TANKS,
    WARNINGS,
    deployed,
    export,
)
from helpers import DATA, call, interface_of

import manifold_mpc
from manifold_mpc.cli import main
from manifold_mpc.runtime import storage
from manifold_mpc.runtime.interface import Interface
from manifold_mpc.runtime.layers import Affine, Softsign, Squash

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
OLD = DATA / "release_1"
KINDS = ["tuned", "gp_poly", "harmonics_poly", "pyramids_poly", "direct_ann", "history"]


def program(folder, text, *arguments, compiler="cc"):
    (folder / "main.c").write_text(text)
    call(compiler, *WARNINGS, *arguments, "-lm", "-o", "main", cwd=folder)
    return call(folder / "main", cwd=folder).split()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exported")
    deployed(folder, TANKS, LAW)
    for name in KINDS:
        export(OLD / f"{name}.npz", name, folder)
    export(folder / "controller.npz", "tanks", folder)
    return folder


@pytest.mark.parametrize("level", ["-O0", "-Ofast"])
@pytest.mark.slow
def test_all_go_into_one_translation_unit_and_answer_as_python(folder, level):
    names, x = [*KINDS, "tanks"], [0.3, -0.2, 0.1, 0.05]
    lines = [f'#include "{name}.c"' for name in names] + ["#include <stdio.h>", "int main(void) {"]
    lines += [f"float x[] = {{{', '.join(map(str, x))}}}, u[1];"]
    lines += [f'printf("%d ", {name}_self_test());' for name in names]
    lines += [f'{name}_control(x, u); printf("%f ", u[0]);' for name in KINDS[:-1]]
    printed = program(folder, "\n".join([*lines, "}\n"]), "-std=c99", level, "main.c")
    assert printed[: len(names)] == ["0"] * len(names)
    expected = [manifold_mpc.load(OLD / f"{name}.npz")(x)[0] for name in KINDS[:-1]]
    assert list(map(float, printed[len(names) :])) == pytest.approx(expected, abs=1e-4)


def test_every_symbol_and_macro_follows_the_name(folder):
    call("cc", "-c", "tanks.c", cwd=folder)
    defined = re.findall(r"\w [a-zA-Z] (\S+)", call("nm", "tanks.o", cwd=folder))
    macros = re.findall(r"#define (\w+)", "".join(f.read_text() for f in folder.glob("tanks.[ch]")))
    assert {"tanks_control", "tanks_init", "tanks_step"} < set(defined)
    assert [name for name in defined + macros if not name.lower().startswith("tanks_")] == []


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
@pytest.mark.slow
def test_variables_may_have_any_name_and_the_header_works_from_cxx(tmp_path):
    names = ["int", "NAN", "T", "t", "NX", "errno", "class"]
    plain = vars(interface_of(7, horizon=1)) | {"variables": names, "inputs": ["float"]}
    layers = [Affine(np.arange(7.0)[:, None] / 10, np.zeros(1))]
    origin = {"problem": {"dt": 0.25}}
    storage.save(tmp_path / "c.npz", "controller", layers, Interface(**plain), origin)
    export(tmp_path / "c.npz", "new", tmp_path)
    call("cc", "-c", *WARNINGS, "new.c", cwd=tmp_path)
    text = """#include <cerrno>
    #include <cmath>
    #include <cstdio>
    #include "new.h"
    int main() {
        float x[NEW_NX] = {}, u[NEW_NU];
        x[NEW_X_T] = x[NEW_X_NX] = 1, x[NEW_X_t] = x[NEW_X_NAN] = -1;
        new_state state;
        new_init(&state);
        new_step(&state, x, nullptr, u);
        std::printf("%g %g %d", u[NEW_U_float], NEW_DT, NEW_X_errno);
    }\n"""
    printed = program(tmp_path, text, "new.o", "-xc++", "main.c", compiler="c++")
    assert printed == ["0.2", "0.25", "5"]


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("u[j] = input;", "u[j] = input + 0.1f;"),
        ("< 0x7f800000u", "< 0xffffffffu"),
        ("innovation / variance", "0"),
    ],
)
def test_the_self_test_notices_a_broken_build(folder, right, wrong):
    source = (folder / "tanks.c").read_text()
    assert right in source
    name = f"broken{len(wrong)}"
    (folder / f"{name}.c").write_text(source.replace(right, wrong))
    call("cc", "-shared", "-fPIC", f"{name}.c", "-o", f"{name}.so", "-lm", cwd=folder)
    assert ctypes.CDLL(str(folder / f"{name}.so")).tanks_self_test() > 0


@pytest.mark.skipif(not shutil.which("avr-gcc"), reason="needs avr-gcc")
def test_on_avr_the_tables_stay_in_flash(tmp_path):
    wide = np.random.default_rng(0).normal(size=(2, 500))
    layers = [Squash(1), Affine(wide, wide[0]), Softsign(), Affine(wide[:1].T / 99, np.zeros(1))]
    storage.save(tmp_path / "c.npz", "controller", layers, interface_of(2, horizon=1), {})
    export(tmp_path / "c.npz", "small", tmp_path)
    (tmp_path / "main.c").write_text(
        '#include "small.h"\nint main(void) { return small_self_test(); }\n'
    )
    flags = ["-mmcu=atmega2560", "-std=c99", "-Os", *WARNINGS]
    call("avr-gcc", *flags, "main.c", "small.c", "-lm", cwd=tmp_path)
    flash, data, zeroed = map(int, call("avr-size", "a.out", cwd=tmp_path).split()[6:9])
    assert (flash > 4 * 2000, data + zeroed) == (True, 0)


@pytest.mark.parametrize(
    ("file", "name", "message"),
    [
        ("tuned.npz", "my plant", "not a valid name in C"),
        ("tuned.npz", "../up", "not a valid name in C"),
        ("tuned.npz", "math", "would hide a header"),
        ("observer.npz", "a", "does not hold a controller"),
        ("policies.csv", "a", "not a manifold-mpc file"),
        ("absent.npz", "a", "there is no file"),
    ],
)
def test_what_cannot_be_exported_leaves_nothing(tmp_path, capsys, file, name, message):
    assert main(["export", str(OLD / file), "--name", name, "--output", str(tmp_path / "a")]) == 1
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_the_self_test_looks_where_the_inputs_are_not_saturated(tmp_path):
    layers = [Affine(np.array([[300.0], [200]]), np.zeros(1))]
    storage.save(tmp_path / "c.npz", "controller", layers, interface_of(2, horizon=1), {})
    export(tmp_path / "c.npz", "steep", tmp_path)
    source = tmp_path / "steep.c"
    source.write_text(source.read_text().replace("input = (float)", "input = 1.1f * (float)"))
    call("cc", "-shared", "-fPIC", "steep.c", "-o", "steep.so", "-lm", cwd=tmp_path)
    assert ctypes.CDLL(str(tmp_path / "steep.so")).steep_self_test() > 0
