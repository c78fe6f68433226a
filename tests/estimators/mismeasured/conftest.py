import pytest

from tests.estimators.mismeasured import cohorts


@pytest.fixture(scope="session")
def cohort():
    return cohorts.with_ties(cohorts.classical(1, 120))
