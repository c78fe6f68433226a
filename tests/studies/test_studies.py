"""The default method in every design of the standing study. docs/checks.md has the figures."""

import numpy as np
import pytest

import jaxsurv as js
from tests.studies import validation
from tests.studies.standing import DESIGNS, REPLICATES, count_of, summarize

pytestmark = pytest.mark.slow

_UNSEEN = "too few data show the fault"
#: The cells that miss a target by over two Monte Carlo errors, and why.
MISSES = {
    ("skewed by a covariate, growing error", 2_000): "the flexible model is short with so few",
    ("cases overstate, validated", 2_000): _UNSEEN,
    ("rates by outcome", 2_000): _UNSEEN,
    ("ill at entry by the same risk factors", 2_000): _UNSEEN,
    ("undeclared illness at entry", 2_000): _UNSEEN,
}


@pytest.mark.parametrize("size", REPLICATES)
@pytest.mark.parametrize("name", DESIGNS)
def test_the_default_is_right_or_warns(name, size, request):
    if reason := MISSES.get((name, size)):
        request.applymarker(pytest.mark.xfail(reason=reason))
    found, kind = summarize(name, size, count_of(name, size)), DESIGNS[name].kind

    def margin(share):
        """Two Monte Carlo errors."""
        return 2 * np.sqrt(share * (1 - share) / count_of(name, size))

    if kind == "unidentified":
        assert found.warned > 0.9 - margin(0.9)
        return
    assert abs(found.bias) < 0.05 + 2 * found["bias se"]
    assert found.coverage > 0.92 - margin(0.92)
    if kind == "sound":
        assert found.either < 0.05 + margin(0.05)


#: Designs of validation studies whose coverage is under 93%, and why.
SHORT = {
    "review of 120, weighted": "the sandwich is too small with so few",
    "review of 120, raking": "the sandwich is too small with so few",
}


@pytest.mark.parametrize("name", validation.DESIGNS)
def test_a_validation_design_is_right_or_says_so(name, request):
    if reason := SHORT.get(name):
        request.applymarker(pytest.mark.xfail(reason=reason))
    count, kind = validation.count_of(name), validation.DESIGNS[name].kind
    found = summarize(name, validation.SIZE, count)
    if kind == "unidentified":
        assert found.warned > 0.9
    elif kind == "untestable":
        design = validation.DESIGNS[name]
        data, error = design.simulate(np.random.default_rng(0), validation.SIZE)
        assert found.bias < -0.1
        assert "unrelated" in js.fit(design.formula, data, error=error).notes[-1]
    else:
        assert abs(found.bias) < 0.03 + 2 * found["bias se"]
        assert abs(found.coverage - 0.95) < 0.02 + 2 * np.sqrt(0.95 * 0.05 / count)
