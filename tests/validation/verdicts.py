"""Helpers for the tests of validation."""


def consistent(verdict):
    """Checks that the table of requirements agrees with the verdict, and returns the verdict."""
    results = {row.holds for row in verdict.requirements}
    expected = "fail" if False in results else "unknown" if None in results else "pass"
    assert verdict.requirements
    assert verdict.verdict == expected
    assert set(verdict.faults) <= {row.key for row in verdict.requirements if row.holds is False}
    for row in verdict.requirements:
        if row.holds is not None and row.threshold is not None:
            sign = -1 if row.at_least else 1
            assert row.holds == (sign * row.measured <= sign * row.threshold), row
    return verdict
