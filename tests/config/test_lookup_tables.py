import numpy as np
import pytest
import yaml
from helpers import SCALAR, mpc_of, system_of
from scipy.interpolate import PchipInterpolator
from scipy.optimize import minimize_scalar

from manifold_mpc.config.problem import Problem
from manifold_mpc.config.reading.loading import from_files
from manifold_mpc.errors import UserError
from manifold_mpc.model.checks.systems import validate_systems
from manifold_mpc.model.checks.warnings import config_warnings
from manifold_mpc.model.model import Model
from manifold_mpc.mpc.preparation import choose_scheme
from manifold_mpc.pipeline.planning.settings import canonical

CURVE = {"x": [-2, -1, 0.5, 2], "y": [-1, -0.8, 0.25, 3]}
MAP = {"x": [1, 2], "y": [10, 20, 40], "z": [[1.5, 2, 3], [4, 5, 6]]}


def checked(folder, table, call="f(x)", text=None, **more):
    """The system of a config file in block style, which has a line for each number."""
    if text is not None:
        (folder / "t [1].csv").write_text(text)
    system = SCALAR | {"next": {"x": f"{call} + u"}} | more | {"tables": {"f": table}}
    (folder / "c.yaml").write_text(yaml.safe_dump({"systems": {"s": system}}, sort_keys=False))
    return validate_systems(from_files([folder / "c.yaml"])).systems["s"]


def test_the_mpc_finds_the_optimum_of_a_problem_with_a_table():
    changes = {"tables": {"f": CURVE}, "define": {"g": "f(u)"}, "next": {"x": "x + g"}}
    mpc = mpc_of(SCALAR | changes | {"horizon": 1, "inputs": {"u": {"bounds": [-2, 2]}}})
    f = PchipInterpolator(CURVE["x"], CURVE["y"])
    best = minimize_scalar(lambda u: u**2 + (0.9 + f(u)) ** 2, bounds=(-2, 2))
    assert mpc.solve(np.array([0.9])).policy[0, 0] == pytest.approx(best.x, abs=1e-4)


@pytest.mark.parametrize(
    ("keys", "text", "expected"),
    [
        (None, "soc,V\n-2,-1\n-1,-0.8\n0.5,0.25\n2,3\n", CURVE),
        (None, "a,b\n1,2\n2,5\n3,6\n", {"x": [1, 2, 3], "y": [2, 5, 6]}),
        (None, "a,b,note\n1,2,ok\n2,5,\n", {"x": [1, 2], "y": [2, 5]}),
        (None, "a,10,20,40\n\n1,1.5,2,3\n2,4,5,6\n", MAP),
        ({}, "-2;-1\n-1;-0,8\n0,5;0,25\n2;3\n", CURVE),
        ({"x": "a", "y": "V [V]"}, "V [V],n,a\n-1,p,-2\n-0.8,q,-1\n0.25,r,0.5\n3,s,2\n", CURVE),
        ({}, "a,b,c\n1,10,1.5\n1,20,2\n1,40,3\n2,10,4\n2,20,5\n2,40,6\n", MAP),
        ({"x": 2, "y": 1, "z": 3}, "10,1,1.5\n10,2,4\n20,1,2\n20,2,5\n40,1,3\n40,2,6\n", MAP),
        (None, ",10,20,40\n1,1.5,2,3\n2,4,5,6\n", MAP),
        (None, "\t10\t20\t40\n1\t1.5\t2\t3\n2\t4\t5\t6\n", MAP),
        (None, "# Map\nspeed\\load\t10\t20\t40\n1\t1.5\t2\t3\n2\t4\t5\t6\n", MAP),
        (None, "a,1,2,3\n1,1.5,2,3\n2,4,5,6\n", MAP | {"y": [1, 2, 3]}),
        (None, ",1,2,3\n1,1.5,2,3\n2,4,5,6\n", MAP | {"y": [1, 2, 3]}),
    ],
)
def test_a_file_becomes_numbers_in_the_settings_of_the_jobs(tmp_path, keys, text, expected):
    table = "t [1].csv" if keys is None else {"file": "t [1].csv"} | keys
    system = checked(tmp_path, table, "f(x, u)" if "z" in expected else "f(x)", text)
    settings = canonical(system.problem())
    assert settings["tables"]["f"] == {"z": None} | expected
    assert Problem.model_validate(settings).tables == system.tables


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n0,1\n2,2\n1,3\n", "row 4.*1 follows 2"),
        ("a,b\n0,1\n0,2\n1,3\n", "row 3.*0 follows 0"),
        ("a,b\n0,1\n1\n2,3\n", "row 3: 1 cells"),
        ("a,b\n0\n1,2\n2,3\n3,4\n", "row 2: 1 cells"),
        ("a,b\n0,1\n1,\n2,3\n", "row 3.*empty"),
        ("a,b\n0,1\n", "two rows"),
        ("0,0,1\n0,1,2\n1,1,4\n2,0,5\n2,1,6\n", "row 3.*expected 0, not 1"),
        ("0,0,1\n0,1,2\n1,0,4\n", "row 3.*ends before the row for 1"),
        (",10,30,20\n1,1,2,3\n2,4,5,6\n", "row 1, column 4: 20 follows 30"),
        (",10,20,30\n1,1,2,3\n2,4,5\n3,7,8,9\n", "row 3: 3 cells"),
        (",10,20\n1,1,2,3\n2,4,5,6\n3,7,8,9\n", "row 1: 3 cells"),
        ("a,n/a,20,30\n1,1,2,3\n2,4,5,6\n", "row 1, column 2: 'n/a'"),
        (None, "cannot read"),
    ],
)
def test_a_bad_file_is_refused_by_row(tmp_path, text, message):
    with pytest.raises(UserError, match=f"tables.f: .*{message}"):
        checked(tmp_path, "t [1].csv", text=text)


@pytest.mark.parametrize(
    ("table", "line", "message"),
    [
        (CURVE | {"x": [-2, 0.75, 0.6, 2]}, "- 0.6", "0.6 follows 0.75"),
        (CURVE | {"y": [1, 2, 3]}, "y:", "3 values for the 4 points"),
        (MAP | {"z": [[1, 2, 3], [7, 5]]}, "- - 7", "2 values for the 3 points"),
        (MAP | {"z": [[1, 2, 3]]}, "z:", "1 rows for the 2 points"),
        ({"x": [1], "y": [1]}, "x:", "at least two"),
        ({"file": "t.csv", "x": [1], "y": "b"}, "x:", "string"),
        ({"x": [*range(40)], "y": [*range(40)], "z": [[0] * 40] * 40}, "f:", "such as 32 x 32"),
    ],
)
def test_bad_numbers_are_refused_by_line(tmp_path, table, line, message):
    with pytest.raises(UserError, match=message) as error:
        checked(tmp_path, table)
    number = int(str(error.value).split("c.yaml:")[1].split(":")[0])
    assert (tmp_path / "c.yaml").read_text().splitlines()[number - 1].strip() == line


@pytest.mark.parametrize(
    ("call", "more", "message"),
    [
        ("ff(x)", {}, "unknown function 'ff'. Did you mean 'f'"),
        ("f(x, u)", {}, "next.x: the table f takes 1 argument"),
        ("x", {"define": {"a": "f(x, u, 1)"}}, "define.a: the table f takes 1 argument"),
        ("f", {}, "f is a table"),
        ("x", {"constraints": "g(x) <= 1"}, "unknown function 'g'"),
        ("x", {"dt": "f(1)"}, "not in place of a number"),
    ],
)
def test_a_wrong_call_is_refused(tmp_path, call, more, message):
    with pytest.raises(UserError, match=message):
        checked(tmp_path, CURVE, call, **more)


@pytest.mark.slow
@pytest.mark.parametrize(
    "more", [{"integrator": {"method": "rk4", "substeps": 8}}, {"sensors": {"x": 0.01}}]
)
def test_a_map_that_costs_too_much_is_refused_with_a_size_that_does(more):
    def scheme_for(size):
        grid = np.linspace(-2, 2, size)
        table = {"x": grid.tolist(), "y": grid.tolist(), "z": np.sin(grid + grid[:, None]).tolist()}
        changes = {"tables": {"f": table}, "next": None, "ode": {"x": "f(x, u)"}, "dt": 0.1}
        system = system_of(SCALAR | changes | more)
        return choose_scheme(Model(system), pilots=0)

    with pytest.raises(UserError, match="f from 30 x 30 to") as error:
        scheme_for(30)
    assert scheme_for(int(str(error.value).split()[-1].rstrip("."))).method == "rk4"


def test_a_table_may_use_constants_unless_they_are_uncertain():
    system = SCALAR | {
        "define": {"k": 2, "top": "2 * k"},
        "tables": {"f": {"x": [0, 1], "y": [0, "top"]}},
        "next": {"x": "f(x) + k * u"},
    }
    assert system_of(system).tables["f"].y == [0, 4]
    with pytest.raises(UserError, match="k is under `uncertain`"):
        system_of(system | {"uncertain": {"k": [1, 3]}})


def test_swapped_columns_or_arguments_get_a_warning(tmp_path):
    def warnings(*arguments, **more):
        found = config_warnings(checked(tmp_path, *arguments, **more))
        return [each.split(", but")[0] for each in found if each.startswith("tables")]

    assert warnings("t [1].csv", text="x,V\n0,34\n1,42\n") == []
    assert warnings("t [1].csv", text="V,x\n34,0\n42,1\n") == ["tables.f: `x` runs from 34 to 42"]
    assert warnings(MAP, "f(1.5 + x, 20 + x)") == []
    assert len(warnings(MAP, "f(20 + x, 1.5 + x)")) == 2
    assert warnings(MAP, "x") == []
