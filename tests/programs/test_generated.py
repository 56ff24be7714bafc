"""Generated models against an extensive form by hand. `scripts/benchmark generated` runs more."""

import pytest

import fbjax as fb
from tests.programs.generator import Case, random_risk, verdicts


def check(case):
    (on_tree, why), (on_lattice, details) = verdicts(case)
    assert on_tree == "right", why
    if case.integers and isinstance(risk := case.risk, fb.AVaR) and not (risk.nested or risk.tail):
        assert on_lattice == "refused" and "give a small tail" in details
        return
    assert on_lattice == "right" or (on_lattice == "open" and case.integers), details


@pytest.mark.parametrize("seed", range(100))
def test_ordinary_models(seed):
    check(Case(seed))


@pytest.mark.parametrize("seed", range(100, 118))
def test_under_risk(seed):
    check(Case(seed, risk=random_risk(seed)))
