"""Writing tables."""

import numpy as np
import pandas as pd
import pytest

from manifold_mpc.policies.spreadsheet import write_csv


@pytest.mark.parametrize(("text", "read"), [("=1+1", "'=1+1"), ('a, "b"', 'a, "b"')])
def test_a_large_table_is_written_exactly(tmp_path, text, read):
    values = np.random.default_rng(0).standard_normal(120_000) ** 9
    values[5] = np.nan
    write_csv(
        tmp_path / "big.csv", pd.DataFrame({"x": values, "status": ["solved", text] * 60_000})
    )
    found = pd.read_csv(tmp_path / "big.csv")
    np.testing.assert_array_equal(found["x"], values)
    assert found["status"].tolist() == ["solved", read] * 60_000
    assert (tmp_path / "big.csv").read_text().startswith("x,status\n")
