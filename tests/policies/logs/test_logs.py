"""Users' logs. Every file in tests/data/logs holds the 80 policies of clean.csv."""

import io

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import DATA
from scipy.io import savemat

from manifold_mpc.config.logs import Logs
from manifold_mpc.config.problem import Problem
from manifold_mpc.errors import UserError
from manifold_mpc.policies.logs.importing import import_policies
from manifold_mpc.seeds import generator

LOGS = DATA / "logs"
OVEN = Problem(states=["T"], references=["target"], inputs={"heat": {"bounds": [0, 2000]}})
TEXT = (LOGS / "clean.csv").read_text()
HEADER, *ROWS = TEXT.splitlines(keepends=True)
CLEAN = pd.read_csv(io.StringIO(TEXT))
VALUES = ["T", "target", "heat_0"]
NOON = pd.Timestamp("2024-02-01 12:00")


def read(*paths, problem=OVEN, **keys):
    return import_policies(Logs(data=list(map(str, paths)), **keys), problem, 0.25, generator(0))


@pytest.fixture
def log(tmp_path):
    def save_and_read(*contents, **keys):
        paths = [tmp_path / f"log{i}.csv" for i in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            content = content.to_csv(index=False) if hasattr(content, "to_csv") else content
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(*paths, **keys)

    return save_and_read


def assert_clean(found, columns=tuple(CLEAN)):
    assert found.table[list(columns)].to_numpy().tolist() == CLEAN[list(columns)].values.tolist()
    assert set(found.table["status"]) == {"solved"}


def assert_no_leak(found, count=16):
    """`target` is constant within each run of clean.csv, and differs between runs."""
    table = found.table
    unseen = table["split"] == "unseen"
    assert unseen.sum() == count
    assert not set(table["target"][unseen]) & set(table["target"][~unseen])


def header(text):
    return text + "\n" + "".join(ROWS)


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("clean", ""),
        ("commented_row", "row(s) 22, as a comment"),
        ("newest_first", ""),
        ("r_write_table", ""),
        ("statuses", ""),
        ("two_files_joined", "row(s) 42, as a repeated header"),
        ("units_in_header", ""),
        ("units_row", "row(s) 2, as units"),
    ],
)
def test_the_same_policies_in_another_form(name, note):
    found = read(LOGS / f"{name}.csv")
    assert_clean(found)
    assert_no_leak(found)
    assert [note in each for each in found.notes] == [True] * bool(note)


FORMS = {
    "zeros at the end": TEXT + "\0" * 999,
    "zeros after UTF-16": TEXT.encode("utf-16") + b"\0" * 7,
    "Czech": ("Zkouška ťuk Ť\n" + TEXT).encode("cp1250"),
    "Japanese": ("炉の試験、その一\n" + TEXT).encode("cp932"),
    "Fortran": CLEAN.to_csv(index=False, float_format="%.5E", sep=" ").replace("E", "D"),
    "three decimals": CLEAN.astype(float).to_csv(index=False, float_format="%.3f", sep="\t"),
    "spaced thousands": TEXT.replace(",2000", ",2\u202f000"),
    "a stray zero": "Oven\0 2\n" + TEXT,
    "full-width digits": TEXT.replace("20.0", "\uff12\uff10\uff0e\uff10"),
    "pasted from a chat": f"```csv\n{TEXT}```\n",
    "plain input": header("trajectory,step,T,target,heat"),
    "indexed input": header("Trajectory,Step,T / °C,Target in °C,heat[0] (W)"),
    "units between spaces": header("# trajectory,step,T [deg C],target (K),heat").replace(",", " "),
    "two rows of units": header(HEADER + ",,oven,wish,coil\n[1],[1],[°C],[°C],[W]"),
    "a remark that names columns": "# columns, T, target, heat_0\n" + TEXT,
    "comments": HEADER + '% the "first\n' + "".join(ROWS) + "// end\n",
    "statistics": TEXT + "Mean,,46.7,50.1,721\nMax,,60,70,2000\n",
    "subtotals": HEADER + "".join(ROWS[:8]) + "0 Total,28,300,520,9000\n" + "".join(ROWS[8:]),
    "a sum in any language": TEXT + "合計,,3735.46,4012,57707\n",
    "a sum and a mean": TEXT + "Yht.,,3735.46,4012,57707\nKa.,,46.69,50.15,721.3\n",
    "labels with #": HEADER + "".join("#" + row for row in ROWS),
    "joined with titles": "Oven\n"
    + HEADER
    + "".join(ROWS[:40])
    + "Oven\n"
    + HEADER
    + "".join(ROWS[40:]),
    "joined in another order": CLEAN[:40].to_csv(index=False)
    + CLEAN.iloc[40:, ::-1].to_csv(index=False),
    "joined and numbered again": CLEAN.assign(trajectory=CLEAN["trajectory"] % 5),
    "newest first": CLEAN[::-1],
    "pandas' index": CLEAN.to_csv(),
    "R without quotes": HEADER + "".join(f"{i},{row}" for i, row in enumerate(ROWS, 1)),
    "lower case": TEXT.replace("T,", "t,", 1),
}
FORMS["German thousands"] = HEADER.replace(",", ";") + "".join(
    f"{a};{b};{c};{d};{e:_}\n".replace(".", ",").replace("_", ".")
    for a, b, c, d, e in CLEAN.itertuples(index=False)
)


@pytest.mark.parametrize("form", FORMS)
def test_forms(log, form):
    found = log(FORMS[form])
    assert_clean(found)
    assert_no_leak(found)


def test_a_total_is_no_policy_but_a_label_or_a_remark_is(log):
    found = read(LOGS / "total_row.csv", columns={"trajectory": "label"})
    assert_clean(found)
    assert "row(s) 82, as a total" in found.notes[0]
    assert "look too small" in read(LOGS / "total_row.csv").notes[-1]
    assert_clean(log(CLEAN.assign(trajectory=CLEAN["trajectory"].replace(9, "mean"))))
    assert_clean(log(CLEAN.assign(remark=[""] * 79 + ["total"])))
    assert_clean(log(CLEAN.assign(mode=[""] * 40 + ["max"] + [""] * 39).iloc[:, ::-1]))


def test_the_time_is_not_taken_for_a_temperature(log):
    with pytest.raises(UserError, match=r"no column 'T'.*time.*columns: \{T: Temp\}"):
        read(LOGS / "time_named_t.csv")
    assert_clean(read(LOGS / "time_named_t.csv", columns={"T": "Temp"}))
    for frame in (CLEAN, CLEAN.sample(frac=1, random_state=0)):
        with pytest.raises(UserError, match="look like the time"):
            log(frame.rename(columns={"step": "t", "T": "oven"}))


def test_thousands_are_asked_about_and_then_read(log):
    with pytest.raises(UserError, match=r"row 2, column heat_0: '2.000' is ambig.*decimal_mark"):
        read(LOGS / "thousands.csv")
    assert_clean(read(LOGS / "thousands.csv", decimal_mark=","), ["heat_0"])
    assert read(LOGS / "thousands.csv", decimal_mark=".").table["heat_0"][0] == 2
    for delimiter in ",; ":
        with pytest.raises(UserError, match="ambiguous"):
            log((LOGS / "thousands.csv").read_text().replace("\t", delimiter))
    found = log('T,target,heat\n"1,234.5",1.5-100,"1,000,000"\n')
    assert found.table[VALUES].values.tolist() == [[1234.5, 1.5e-100, 1e6]]


SECONDS = 0.5 * CLEAN["step"]
STAMPS = NOON + pd.to_timedelta(60 * CLEAN["step"] + 3600 * CLEAN["trajectory"], "s")


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize(
    "times",
    [
        SECONDS,
        SECONDS + np.random.default_rng(0).uniform(0, 0.02, 80),
        STAMPS,
        STAMPS.dt.strftime("%d.%m.%Y %H:%M"),
        STAMPS.dt.strftime("%m/%d/%Y %I:%M:%S %p"),
        STAMPS.dt.strftime("%H:%M:%S,%f"),
    ],
    ids=range(6),
)
def test_a_time_column_gives_the_trajectories(log, times, newest_first):
    found = log(CLEAN[VALUES].assign(Time=times)[:: -1 if newest_first else 1])
    assert_clean(found)
    assert_no_leak(found)


def test_one_long_log_holds_out_its_end_and_keeps_its_gaps(log):
    times = np.arange(80) + 2 * (np.arange(80) >= 30)
    found = log(CLEAN[VALUES].assign(t=0.1 * times).sample(frac=1, random_state=0)).table
    found = found.sort_values("step")
    assert found["step"].tolist() == times.tolist()
    assert (found["split"] == "unseen").tolist() == [False] * 64 + [True] * 16


def test_the_time_of_a_solve_orders_nothing(log):
    found = log(CLEAN.drop(columns="step").assign(time=np.random.default_rng(0).random(80)))
    assert_clean(found)
    assert "not used: time" in found.notes[0]
    assert "'day' is not a time" in log(CLEAN[VALUES].assign(time="day")).notes[0]


def test_statuses_in_other_words(log):
    good = (
        "OPTIMAL,optimal_inaccurate,kOptimal,ACADOS_SUCCESS,Optimization terminated successfully."
    )
    bad = "False,not solved,Maximum_Iterations_Exceeded,SUBOPTIMAL,unsolved,NO_SOLUTION,odd"
    words = [*good.split(","), *bad.split(","), "Infeasible_Problem_Detected"]
    found = log(CLEAN[:13].assign(status=words))
    assert found.table["status"].tolist() == [
        *["solved"] * 5,
        *bad.lower().split(","),
        "infeasible",
    ]
    assert "'odd' under `status`" in found.notes[0]
    coded = log(CLEAN[:3].assign(flag=[0.0, 4, 1]), columns={"status": "flag"}, solved_status=0)
    assert coded.table["status"].tolist() == ["solved", "code 4", "code 1"]
    assert log(CLEAN[:2].assign(success=[1, 0])).table["status"].tolist() == ["solved", "code 0"]


def test_columns_are_mapped(log):
    names = {"trajectory": "Лот", "T": "Печь", "heat": "P"}
    assert_clean(log(header("Лот,step,Печь [C],target,P").encode("cp1251"), columns=names))
    swapped = log(header("trajectory,step,target,T,heat"), columns={"T": "target", "target": "T"})
    assert_clean(swapped)
    for text, names in [
        ("P_1,P_0,heat_0", {"heat": "P"}),
        ("u2,u1,heat", {"heat_0": "u1", "heat_1": "u2"}),
        ("heat_1,heat,other", {"heat_0": "heat"}),
    ]:
        found = log(f"T,target,{text}\n1,2,3,4,5\n", columns=names).table
        assert found[["heat_0", "heat_1"]].values.tolist() == [[4, 3]]


def test_several_files(log):
    again = CLEAN[40:].assign(trajectory=CLEAN["trajectory"] - 5).to_csv(index=False, sep=";")
    for parts in ([CLEAN[:40], again], [run[VALUES] for _, run in CLEAN.groupby("trajectory")]):
        assert_clean(found := log(*parts))
        assert_no_leak(found)
    assert_no_leak(log(*[CLEAN[CLEAN["step"] // 4 == half] for half in (0, 1)]))
    with pytest.raises(UserError, match="twice"):
        read(LOGS / "clean.csv", LOGS / "clean.csv")


@pytest.mark.parametrize(
    ("contents", "keys", "message"),
    [
        ([TEXT], {"columns": {"Temp": "T"}}, "unknown name 'Temp'"),
        ([TEXT], {"columns": {"time": "clock"}}, "no column 'clock'"),
        ([TEXT], {"columns": {"T": "target"}}, "cannot be both"),
        (["T (in),T (out),target,heat\n1,2,3,4"], {}, r"Choose 'T \(in\)' or"),
        (["T(k+1),target,heat\n1,2,3"], {}, "no column 'T'"),
        (["T,target,heat,heat_1\n1,2,3,4"], {}, "count from zero"),
        (["T,target,heat\n5,2,3,4\n6,2,3,4\n7,2,3,4"], {}, "row 2: 4 cells"),
        (["T,target,heat\nNaN,NaN,NaN\n1,2,3"], {}, "row 2, column T"),
        ([TEXT + "#N/A,1,#N/A,3,4\n"], {}, "row 82, column T"),
        ([CLEAN.iloc[:, 1:].sort_values("step")], {}, "cannot be told apart"),
        (["time,T,target,heat\n01/02/2024,1,2,3\n02/01/2024,1,2,3"], {}, "row 3.*day or the month"),
        (["T,target,heat\nC,C,W\n1,2,3\nT,target,heat\nC,C,kW\n1,2,3"], {}, "row 5.*'W' to 'kW'"),
        (["T [C],target,heat\n1,2,3", "T [K],target,heat\n1,2,3"], {}, "T is in 'C'"),
        ([TEXT, CLEAN.assign(heat_1=0)], {}, "same number of steps"),
        ([TEXT, CLEAN.assign(split="train")], {}, "all or none"),
        ([b"PAR1\x15 cut short"], {}, "cannot be read as Parquet"),
        ([bytes(range(1, 256))], {}, "not text"),
    ],
    ids=range(17),
)
def test_what_is_ambiguous_is_named(log, contents, keys, message):
    with pytest.raises(UserError, match=message):
        log(*contents, **keys)


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    book.active.append(["Notes on T"])
    page = book.create_sheet("Run 1")
    for row in (["Oven"], [], list(CLEAN), *CLEAN.values.tolist(), ["Total", None, "=SUM(C4:C83)"]):
        page.append(row)
    book.save(path)
    assert_clean(read(path))
    other = book.create_sheet("Run 2")
    for row in (VALUES, [1.234, 7, "2,5"]):
        other.append(row)
    book.save(path)
    with pytest.raises(UserError, match="'Run 1', 'Run 2' all have the columns"):
        read(path)
    assert read(path, sheet="Run 2").table[VALUES].values.tolist() == [[1.234, 7, 2.5]]


def save_mat73(path, arrays):
    """MATLAB's -v7.3: HDF5 behind a header of 512 bytes, with each array transposed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array.T).astype(float)
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


SAVERS = {
    "plain.npz": lambda path, arrays: np.savez(path, dt=0.5, **arrays),
    "transposed.npz": lambda path, arrays: np.savez(path, **{k: a.T for k, a in arrays.items()}),
    "plain.mat": lambda path, a: savemat(path, a | {"status": np.array(["ok"] * 80, object)}),
    "struct.mat": lambda path, arrays: savemat(path, {"log": arrays, "A": np.eye(2)}),
    "hdf5.mat": save_mat73,
    "lists.parquet": lambda path, arrays: (
        pd.DataFrame({name: list(array) for name, array in arrays.items()} | {"status": "ok"})
        .set_index(["trajectory", "step"])
        .to_parquet(path)
    ),
}


@pytest.mark.parametrize("name", SAVERS)
def test_arrays(tmp_path, name):
    arrays = {name: CLEAN[name].to_numpy() for name in CLEAN.columns[:-1]}
    SAVERS[name](tmp_path / name, arrays | {"heat": np.outer(CLEAN["heat_0"], [1, 0.5, 0.25])})
    found = read(tmp_path / name)
    assert_clean(found)
    assert found.table["heat_2"].tolist() == (CLEAN["heat_0"] / 4).tolist()


def test_arrays_that_do_not_fit(tmp_path):
    path, ones = tmp_path / "log.npz", np.ones(5)
    np.savez(path, X=np.outer(ones, [3, 4]), U=ones)
    found = read(path, columns={"T": "X[0]", "target": "X_1", "heat": "U"})
    assert found.table[VALUES].values.tolist() == [[3, 4, 1]] * 5
    for more, message in [
        ({"T": np.ones(6)}, "T has 6 value.*others? .*5"),
        ({"T": np.array([1, 1, np.nan, 1, 1])}, "row 3, column T"),
        ({"T": np.array([{}] * 5)}, "Python objects"),
    ]:
        np.savez(path, target=ones, heat=ones, **more)
        with pytest.raises(UserError, match=message):
            read(path)


def test_inputs_beyond_the_bounds_are_counted(log):
    found = log(CLEAN.assign(heat_0=[2500, 2001, *CLEAN["heat_0"][2:]]))
    assert found.notes == [
        "2 policies exceed the input bounds, which controllers never will: heat reaches 2500, "
        "outside [0, 2000]."
    ]
