"""The default method in every design of the standing study. docs/checks.md has the figures."""

import numpy as np
import pytest

from tests.studies.standing import DESIGNS, REPLICATES, count_of, summarize

pytestmark = pytest.mark.slow

_UNSEEN, _MISFIT = "too few data show the fault", "the flexible model does not fit, and warns"
#: The cells that miss a target by over two Monte Carlo errors, and why.
MISSES = {
    ("cases overstate, validated", 2_000): _UNSEEN,
    ("rates by outcome", 2_000): _UNSEEN,
    ("stated specificity too low", 2_000): _UNSEEN,
    ("ill at entry by the same risk factors", 2_000): _UNSEEN,
    ("false positives that depend on the exposure", 2_000): _UNSEEN,
    ("ill at entry by risk, and a misclassified exposure", 2_000): _UNSEEN,
    ("undeclared illness at entry", 2_000): _UNSEEN,
    ("error's size by a covariate", 20_000): _MISFIT,
    ("heavy tails, error's size by a covariate", 20_000): _MISFIT,
    ("skewed truth, outlying readings", 20_000): _MISFIT,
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
