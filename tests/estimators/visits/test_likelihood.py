"""The likelihood of every variant against enumeration, at random data and parameters."""

from itertools import product

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv._estimators.visit_likelihood import shared_grid
from jaxsurv.core._objective import plain_derivatives
from tests.estimators.visits.cohorts import by_lag, simulate, until_first_positive
from tests.estimators.visits.enumeration import Enumeration

VISITS = 4
SENSITIVITIES = ("number", "site", "column", "lag", "lag and column", "lag and site")
EXTRAS = ("none", "confirmation", "ill at entry", "truth", "changing", "all")


class Posed(Exception):
    pass


@pytest.fixture
def pose(monkeypatch, float64):
    """The problem that `fit` would hand to the solver."""

    def stop(problem, sampling, settings):
        raise Posed(problem, sampling)

    def problem_of(formula, data, test):
        with pytest.raises(Posed) as caught:
            js.fit(formula, data, error=test)
        return caught.value.args

    monkeypatch.setattr(shared_grid, "solve_adaptively", stop)
    return problem_of


@jax.jit(static_argnums=0)
def contributions(objective, params, sample):
    return objective.contributions(params, None, sample)


def random_case(random, kind, extra):
    """Data, the arguments of `ImperfectTest`, and the same rates as functions."""

    def has(name):
        return extra in (name, "all")

    data = simulate(
        random.integers(2**32),
        30,
        hazards=random.uniform(0.1, 0.4, VISITS),
        ill_at_entry=0.2 * has("ill at entry"),
        missed=0.25,
        dropout=0.3,
        stop=random.random() < 0.5,
        changing=has("changing"),
    ).assign(test=1)
    if has("confirmation"):
        again = data[data["result"] == 1].assign(test=2)
        data = pd.concat([data, again.assign(result=random.integers(0, 2, len(again)))])
    data = data.sample(frac=1, random_state=random, ignore_index=True)
    data["result"] = data["result"].where(random.random(len(data)) > 0.1)
    for name in ("early", "late", "right"):
        data[name] = random.uniform(0.55, 0.99, len(data))
    a, b, c = random.uniform(0.55, 0.99, 3)
    sites = {"north": a, "south": b}
    arguments, sensitivity, specificity = {
        "number": ({"sensitivity": a, "specificity": c}, lambda row, lag: a, lambda row: c),
        "site": (
            {"sensitivity": sites, "specificity": {"north": c, "south": a}, "by": "site"},
            lambda row, lag: sites[row.site],
            lambda row: c if row.site == "north" else a,
        ),
        "column": (
            {"sensitivity": "early", "specificity": "right"},
            lambda row, lag: row.early,
            lambda row: row.right,
        ),
        "lag": (
            {"sensitivity_by_lag": [a / 3, b, c], "specificity": c},
            by_lag(a / 3, b, c),
            lambda row: c,
        ),
        "lag and column": (
            {"sensitivity_by_lag": ["early", a, "late"], "specificity": "right"},
            lambda row, lag: (row.early, a, row.late)[min(lag, 2)],
            lambda row: row.right,
        ),
        "lag and site": (
            {"sensitivity_by_lag": [sites, *[c] * 6, a], "specificity": b, "by": "site"},
            lambda row, lag: c if lag else sites[row.site],
            lambda row: b,
        ),
    }[kind]
    data["well"] = 1.0
    if has("ill at entry"):
        data["well"] = random.uniform(0.7, 1, 30)[data["id"]] if extra == "all" else a
        arguments["negative_predictive"] = "well" if extra == "all" else a
    if has("truth"):
        data["truth"] = data["ill"].where(random.random(len(data)) < 0.3)
        arguments["truth"] = "truth"
    reference = Enumeration(data, VISITS, sensitivity, specificity, lambda row: row.well)
    return data, js.ImperfectTest(**arguments), reference


@pytest.mark.parametrize(("kind", "extra"), list(product(SENSITIVITIES, EXTRAS)))
def test_each_subjects_likelihood_equals_the_enumeration(pose, kind, extra):
    random = np.random.default_rng([SENSITIVITIES.index(kind), EXTRAS.index(extra)])
    for _ in range(3):
        data, test, reference = random_case(random, kind, extra)
        problem, _ = pose("Visits(id, visit, result, test) ~ x + z", data, test)
        coefficients = random.normal(size=2)
        steps = random.exponential(0.4, VISITS) * (random.random(VISITS) > 0.2)
        found = contributions(problem.objective, np.append(coefficients, steps**0.5), problem.data)
        centre = reference.design[0, 0] - np.asarray(problem.data.subjects.covariates.design[0])
        shift = np.atleast_2d(centre)[0] @ coefficients
        with np.errstate(divide="ignore"):
            expected = reference.logs(coefficients, -np.expm1(-steps * np.exp(-shift)))
        # A hazard of zero can make a validated failure impossible; the solver rejects any value
        # that is not finite.
        found = np.where(np.isfinite(found), found, -np.inf)[: len(expected)]
        assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_the_probabilities_of_all_histories_add_up_to_one(pose):
    histories = pd.DataFrame(product([0, 1], repeat=VISITS), columns=range(1, VISITS + 1))
    rows = histories.reset_index(names="id").melt("id", var_name="visit", value_name="result")
    stopped = until_first_positive(rows)
    stopped = stopped[stopped["id"].isin([0, 1, 2, 4, 8])]
    test = js.ImperfectTest(sensitivity_by_lag=[0.3, 0.9], specificity=0.9, negative_predictive=0.8)
    for table in (rows, stopped):
        problem, _ = pose("Visits(id, visit, result) ~ 1", table, test)
        logs = contributions(problem.objective, np.array([0.3, 0.0, 0.9, 0.5]), problem.data)
        assert np.exp(logs[: table["id"].nunique()]).sum() == pytest.approx(1, abs=1e-12)


def test_two_thousand_tests_of_one_subject_do_not_underflow(pose):
    many = pd.DataFrame({"id": 0, "visit": 1, "result": [1, 0] * 1000, "test": range(2000)})
    other = pd.DataFrame({"id": 1, "visit": range(1, VISITS + 1), "result": 0, "test": 0})
    table = pd.concat([many, other])
    problem, _ = pose("Visits(id, visit, result, test) ~ 1", table, js.ImperfectTest(0.8, 0.9))
    logs = contributions(problem.objective, np.ones(VISITS), problem.data)
    assert logs[0] == pytest.approx(np.log(1 - np.exp(-1)) + 1000 * np.log(0.8 * 0.2), rel=1e-12)


def test_the_quick_derivatives_are_those_of_the_likelihood(pose):
    data = simulate(1, 100, stop=False).eval("shift = z ** 2")
    test = js.ImperfectTest(js.Estimate(0.8, se=0.1), 0.95, negative_predictive=0.9)
    formula = "Visits(id, visit, result) ~ x + z + strata(site) + offset(shift)"
    problem, units = pose(formula, data, test)
    params = np.array([0.4, -0.3, 0.3, 0.0, 0.5, -0.2, 0.1, 0.6, 0.4, 0.3])
    weights = units.weights * np.linspace(0.5, 2, len(units.weights))
    rest = weights, problem.error_model.evaluate(weights), problem.data

    @jax.jit
    def both(params, rest):
        plain = plain_derivatives(lambda point: problem.objective(point, *rest), params)
        return problem.objective.derivatives(params, *rest), plain

    for quick, plain in zip(*both(params, rest), strict=True):
        assert_allclose(quick, plain, rtol=1e-10, atol=1e-10)
