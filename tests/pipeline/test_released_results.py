"""A results folder of an earlier release, whose receipts are bare digests named after the logs."""

import hashlib

import pytest

from manifold_mpc.files import write_text
from manifold_mpc.pipeline.provenance.receipts import Ledger, Receipt


@pytest.mark.parametrize(
    ("rule", "wildcards", "old_receipt"),
    [("tables", {}, "tables"), ("prepare", {"system": "prepare"}, "prepare/prepare")],
)
def test_its_jobs_run_again_and_are_then_current(tmp_path, rule, wildcards, old_receipt):
    settings, output = "{}", tmp_path / "output.csv"
    write_text(tmp_path / ".made_from" / old_receipt, hashlib.sha256(settings.encode()).hexdigest())
    write_text(output, "old")
    receipt, ledger = Receipt.of_job(tmp_path, rule, wildcards), Ledger(tmp_path)
    assert not ledger.is_current(receipt, settings)
    assert not ledger.damaged
    receipt.sign(settings, inputs={}, outputs=[output])
    assert Ledger(tmp_path).is_current(receipt, settings)
