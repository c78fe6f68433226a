"""A few numbers are not a distribution."""

import numpy as np
import pytest
from scipy import stats

import jaxsurv as js
from tests.results.bias.test_bias import on_wilms


@pytest.mark.parametrize("given", [(0.6, 0.9), [0.6, 0.9, 0.7], np.array([0.6, 0.7, 0.8, 0.9])])
def test_the_limits_of_a_distribution_are_not_taken_as_draws(wilms, given):
    with pytest.raises(js.DataError, match=r"taken as the draws.*triang"):
        on_wilms(wilms).bias_draws(sensitivity=given)


@pytest.mark.parametrize(
    "options",
    [{"sensitivity": np.linspace(0.6, 0.9, 21)}, {"sensitivity": stats.beta(72, 28), "draws": 19}],
)
def test_few_draws_get_a_warning(wilms, options):
    with pytest.warns(js.FitWarning, match=r"only \d+ draws"):
        on_wilms(wilms).bias_draws(**options)
