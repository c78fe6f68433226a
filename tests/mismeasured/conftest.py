import jax
import pytest

from tests.mismeasured import cohorts


@pytest.fixture(autouse=True)
def _optimise_only_the_studies(request, _compile_quickly):
    """The other slow tests are slow because they compile."""
    is_study = request.module.__name__.endswith("test_studies")
    jax.config.update("jax_disable_most_optimizations", not is_study)


@pytest.fixture(scope="session")
def cohort():
    return cohorts.with_ties(cohorts.classical(1, 120))
