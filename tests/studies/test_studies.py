"""The default method in every design of the standing study. docs/checks.md has the figures."""

import numpy as np
import pytest

from tests.studies.standing import DESIGNS, REPLICATES, count_of, summarize

pytestmark = pytest.mark.slow

#: The cells that miss a target, and why.
MISSES = {}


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
