import pytest

import jaxsurv as js
from tests.estimators.visits.cohorts import FORMULA, simulate


@pytest.fixture
def data():
    return simulate(0)


@pytest.fixture(scope="module")
def fit():
    return js.fit(FORMULA, simulate(0), error=js.ImperfectTest(0.8, 0.95))
