"""The `manifold-mpc` command: `init` and the help."""

import re

import pytest

from manifold_mpc.cli import main


def test_init_keeps_an_existing_config(tmp_path, capsys):
    assert main(["init", str(tmp_path)]) == 0
    assert main(["check", str(tmp_path / "config.yaml")]) == 0
    assert "pendulum: solved" in capsys.readouterr().out
    (tmp_path / "config.yaml").write_text("mine")
    assert main(["init", str(tmp_path)]) == 1
    assert (tmp_path / "config.yaml").read_text() == "mine"


@pytest.mark.parametrize("command", ["init", "check", "run", "export"])
def test_the_help_describes_each_argument(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "300")
    with pytest.raises(SystemExit):
        main([command, "--help"])
    unwrapped = re.sub(r"\n {8,}", "  ", capsys.readouterr().out)  # after a long option
    arguments = re.findall(r"^  (\S.*)", unwrapped, flags=re.MULTILINE)
    assert len(arguments) > 1
    assert all(re.search(r"\S  +[a-z]", line) for line in arguments)
