"""Two groups, tested at regular visits with an imperfect test."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv import core
from jaxsurv._errors.imperfect_test.description import ImperfectTest
from jaxsurv._simulation.scenarios.base import (
    MOST_SUBJECTS,
    BatchedEstimator,
    Columns,
    Draw,
    Scenario,
)
from jaxsurv._simulation.scenarios.estimation import Result, with_model_se
from jaxsurv.core._full_likelihood import Sample, Subjects
from jaxsurv.core._visits import Discrete, Evidence, Held, VisitLikelihood, repeated_tests
from jaxsurv.core._visits_search import VAGUE, maximize_hazards


def solve(data: Columns, scenario: Any, sensitivity: Any, specificity: Any) -> core.Solution:
    """The coefficient, then the square root of each visit's step in the cumulative hazard."""
    return _search(data, scenario, sensitivity, specificity)[0]


def _search(
    data: Columns, scenario: Any, sensitivity: Any, specificity: Any
) -> tuple[core.Solution, Sample]:
    """Testing stops at the first positive, so subjects merge by group, last visit and result."""
    visits = scenario.visits
    counts = jnp.zeros((2, visits, 2)).at[data["x"], data["last"] - 1, data["positive"] * 1].add(1)
    x, last, positive = np.indices(counts.shape).reshape(3, -1, 1, 1)
    visit, state = np.arange(visits), np.arange(visits + 2)[:, None]
    if_positive = jnp.where(visit + 1 >= state, sensitivity, 1 - specificity)
    chances = jnp.where((visit == last) & (positive == 1), if_positive, 1 - if_positive)
    log_known = jnp.log(jnp.where(visit <= last, chances, 1.0)).sum(axis=-1).at[:, 0].set(-jnp.inf)
    start = jnp.append(0.0, jnp.sqrt(jnp.diff(_cumulative(scenario))))
    sample = Sample(
        Subjects(core.Rows(jnp.asarray(x[:, 0], float)), Evidence(log_known)),
        Held(jnp.zeros(len(start), bool), start),
    )
    objective = VisitLikelihood(Discrete(visits), repeated_tests)
    return maximize_hazards(objective, start, counts.ravel(), None, sample, counts=True)


def naive(data: Columns, scenario: Any) -> Result:
    """The standard discrete model, which takes the first positive result at its word."""
    return with_model_se(solve(data, scenario, 1.0, 1.0))


def oracle(data: Columns, scenario: Any) -> Result:
    """The standard discrete model of the true failures."""
    last = jnp.minimum(data["onset"], data["followed"])
    return naive({**data, "last": last, "positive": data["onset"] == last}, scenario)


def likelihood(data: Columns, scenario: Any) -> Result:
    """The adjusted model of Meier, Richardson and Hughes (2003)."""
    return with_model_se(solve(data, scenario, scenario.sensitivity, scenario.specificity))


def _naive_as_fit(data: Columns, scenario: Any) -> Result:
    return _if_clear(*_search(data, scenario, 1.0, 1.0))


def _likelihood_as_fit(data: Columns, scenario: Any) -> Result:
    return _if_clear(*_search(data, scenario, scenario.sensitivity, scenario.specificity))


def _if_clear(solution: core.Solution, sample: Sample) -> Result:
    """Fail where a parameter is held or vague, since `fit` may then find a higher maximum."""
    estimate, se, status = with_model_se(solution)
    is_doubtful = sample.knots.mask | (jnp.diag(solution.information) * VAGUE < 1)
    return estimate, se, (status == 0) & ~is_doubtful.any()


@dataclass(frozen=True, kw_only=True)
class ImperfectTests(Scenario):
    """Tests until the first positive one: section 4.1 of Meier, Richardson and Hughes (2003).

    `x` is 0 or 1 with equal chance. A table has a row for each test, with the true status `ill`.

    Args:
        n: the number of subjects.
        hazard_ratio: of `x = 1` to `x = 0`.
        sensitivity, specificity: of the test.
        visits: how many are scheduled.
        hazard: at `x = 0`, the chance of failing by the first visit.
        shape: of the Weibull baseline. With 1, every visit has that hazard.
        dropout: the share whose last visit is one before the final one, each equally likely.

    Example:
        >>> js.scenarios.ImperfectTests(visits=8).formula
        'Visits(id, visit, result) ~ x'
    """

    n: int = 800
    hazard_ratio: float = 2.0
    sensitivity: float = 0.8
    specificity: float = 0.95
    visits: int = 5
    hazard: float = 0.05
    shape: float = 1.0
    dropout: float = 0.05

    formula: ClassVar[str] = "Visits(id, visit, result) ~ x"
    estimators: ClassVar[Mapping[str, BatchedEstimator]] = {
        "naive": naive,
        "oracle": oracle,
        "likelihood": likelihood,
    }
    _methods: ClassVar[Mapping[str, BatchedEstimator]] = {
        "naive": _naive_as_fit,
        "likelihood": _likelihood_as_fit,
    }

    @property
    def error(self) -> ImperfectTest:
        """The description to give to `fit`."""
        return ImperfectTest(self.sensitivity, self.specificity)

    def draw(self, key: Array) -> Draw:
        for_subjects, for_tests = jax.random.split(key)
        group, failure, loss, when = jax.random.uniform(for_subjects, (4, self.n))
        x, visit = (group < 0.5) * 1, jnp.arange(1, self.visits + 1)
        cumulative = jnp.where(x, self.hazard_ratio, 1.0)[:, None] * _cumulative(self)[1:]
        ill = -jnp.log1p(-failure)[:, None] < cumulative
        early = 1 + (when * (self.visits - 1)).astype(int)
        followed = jnp.where(loss < self.dropout, early, self.visits)
        chances = jnp.where(ill, self.sensitivity, 1 - self.specificity)
        results = jax.random.uniform(for_tests, ill.shape) < chances
        first = jnp.where(results, visit, self.visits + 1).min(axis=1)
        columns = {
            "x": x,
            "last": jnp.minimum(first, followed),
            "positive": first <= followed,
            "onset": self.visits + 1 - ill.sum(axis=1),
            "followed": followed,
        }
        return columns, {"x": jnp.log(self.hazard_ratio)}

    def _check(self) -> None:
        self._require_size()
        most = min(100, 5 * MOST_SUBJECTS // self.n)
        self._require("visits", lambda visits: 1 <= visits <= most, f"from 1 to {most}")
        self._require_positive("hazard_ratio shape")
        self._require_share("hazard")
        self._require("dropout", lambda share: 0 <= share < 1, "from 0 to below 1")
        self._require_rates()

    def _table(self, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        subject, earlier = np.nonzero(np.arange(self.visits) < columns["last"][:, None])
        by_test, visit = {name: column[subject] for name, column in columns.items()}, earlier + 1
        result = by_test["positive"] & (visit == by_test["last"])
        table = {"id": subject, "visit": visit, "result": result, "x": by_test["x"]}
        return pd.DataFrame(table | {"ill": visit >= by_test["onset"]})


def _cumulative(scenario: Any) -> Array:
    """The baseline's cumulative hazard at entry and at each visit."""
    return -jnp.log1p(-scenario.hazard) * jnp.arange(scenario.visits + 1.0) ** scenario.shape
