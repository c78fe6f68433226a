"""Wald, score and likelihood-ratio tests, and contrasts."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv import core
from jaxsurv._data.messages import listing, nearest
from jaxsurv._engine.covariance import Sources, assemble
from jaxsurv._engine.problem import Problem, Solved
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._engine.search import derivatives_at, search_holding
from jaxsurv._engine.settings import require_choice
from jaxsurv._engine.solving import slopes_at, solution_at
from jaxsurv._exceptions import DataError
from jaxsurv._results.inference import normal_quantile
from jaxsurv._results.model import FittedModel
from jaxsurv.core._objective import PyTree

ALL = "(all)"
_NO_VARIANCE = 1e-10  # an eigenvalue of a correlation matrix


def test(fit: FittedModel, kind: str, terms: Any, contrasts: Any) -> pd.DataFrame:
    require_choice("kind", kind, ("wald", "score", "likelihood-ratio"))
    if not fit.converged:
        raise DataError("The fit did not converge, so it has no tests.")
    if contrasts is not None:
        if terms is not None or kind != "wald":
            raise DataError("Contrasts have Wald's test only, and are given in place of terms.")
        table = _read_contrasts(contrasts, fit._names)
        matrix = table.to_numpy()
        rows = {label: [row] for row, label in enumerate(table.index)}
        return tests_table(rows, lambda tested: _wald(fit, matrix[tested]))
    positions = _read_terms(fit, terms)
    if kind == "wald":
        return tests_table(positions, lambda tested: _wald(fit, np.eye(len(fit._names))[tested]))
    estimation, source = fit._with_data(f"{kind} test")
    if (solved := estimation.solved) is None or not source.support.refits_under_null:
        raise DataError(f"The method {fit.method!r} has no {kind} test. Use kind='wald'.")
    if kind == "likelihood-ratio" and (obstacles := _against_likelihood_ratio(fit.method, solved)):
        raise DataError(
            "A likelihood-ratio test needs a likelihood of independent rows, with an error that is "
            f"known. This fit has {' and '.join(obstacles)}. Use kind='score' or 'wald'."
        )
    with fit._on_device("testing"):
        return tests_table(positions, lambda tested: _by_refitting(kind, solved, tested))


def _wald(fit: FittedModel, matrix: np.ndarray) -> tuple[float, int]:
    """That `matrix` times the coefficients is zero. Rows that others imply add nothing."""
    se = np.sqrt(np.diag(fit._estimation.cov))
    scale = np.where(se > 0, se, 1.0)
    rows = matrix * scale
    _, sizes, axes = np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True), False)
    axes = axes[sizes > 1e-8]
    covariance = axes @ (fit._estimation.cov / np.outer(scale, scale)) @ axes.T
    sizes, directions = np.linalg.eigh(covariance)
    if (rank := int((sizes > _NO_VARIANCE).sum())) < len(axes):
        raise DataError(
            f"Wald's test on {len(axes)} df is refused: the covariance of what it tests is "
            f"singular, of rank {rank}. The standard errors are {fit.variance}. Too few clusters "
            "or bootstrap replicates do this, as do terms that are nearly collinear. Test fewer "
            "terms at a time, or use another variance."
        )
    return float(np.sum((axes @ (fit._estimation.coef / scale) @ directions) ** 2 / sizes)), rank


def _against_likelihood_ratio(method: str, solved: Solved) -> list[str]:
    model, sampling = solved.problem.error_model, solved.sampling
    weights = np.asarray(sampling.weights)
    obstacles = {
        f"the method {method!r}, which has no likelihood": not solved.problem.is_likelihood,
        "sampling weights (some are not whole numbers)": (weights != np.rint(weights)).any(),
        "clusters": sampling.clusters is not None,
        "two phases of sampling": sampling.has_second_phase,
        "an error that is estimated": model is not None and model.is_estimated,
    }
    present = [name for name, holds in obstacles.items() if holds]
    if not present and solved.variance_of_score != "model":
        is_weighted = not np.isin(weights, (0, 1)).all()
        return ["a robust variance" + ", which takes weights as sampling weights" * is_weighted]
    return present


def contrast(fit: FittedModel, contrasts: Any, level: float) -> pd.DataFrame:
    fit._warn_if_failed()
    table, z = _read_contrasts(contrasts, fit._names), normal_quantile(level)
    matrix = table.to_numpy()
    estimate = matrix @ fit._estimation.coef
    # A coefficient that diverges spoils only the contrasts that use it.
    parts = ((row[row != 0], np.ix_(row != 0, row != 0)) for row in matrix)
    terms = [np.outer(row, row) * fit._estimation.cov[used] for row, used in parts]
    variance, apart = np.array([(term.sum(), term.trace()) for term in terms]).T
    # Where the covariance is singular, a contrast may be left with nothing but rounding.
    se = np.sqrt(np.where(np.isfinite(apart) & (variance <= 1e-13 * apart), np.nan, variance))
    columns = {"estimate": estimate, "se": se}
    columns |= {"lower": estimate - z * se, "upper": estimate + z * se}
    columns["p_value"] = np.where(np.isfinite(se), special.chdtrc(1, (estimate / se) ** 2), np.nan)
    if fit._predictor.relative_risk == "exp":
        names = {"": "estimate", "_lower": "lower", "_upper": "upper"}
        with np.errstate(over="ignore"):
            columns |= {f"hazard_ratio{end}": np.exp(columns[name]) for end, name in names.items()}
    return pd.DataFrame(columns, table.index)


def tests_table(
    positions: Mapping[str, Sequence[int]], run: Callable[[list[int]], tuple[float, int]]
) -> pd.DataFrame:
    """`run` gives a statistic and its degrees of freedom, for each entry and for all together."""
    if not positions:
        raise DataError("There are no coefficients to test.")
    together = sorted({place for tested in positions.values() for place in tested})
    results = [run(list(tested)) for tested in positions.values()]
    results.append(results[0] if len(results) == 1 else run(together))
    table = pd.DataFrame(results, pd.Index([*positions, ALL], name="term"), ["statistic", "df"])
    return table.assign(p_value=special.chdtrc(table["df"], table["statistic"]))


def quadratic(value: np.ndarray, covariance: np.ndarray) -> tuple[float, int]:
    """`value' inv(covariance) value` and the rank. Directions without variance are left out."""
    scale = np.sqrt(np.abs(np.diag(covariance)))
    scale = np.where(scale > 0, scale, 1.0)
    if np.isfinite(covariance).all():
        sizes, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    if not np.isfinite(covariance).all() or sizes.min() < -1e-9 or not sizes.max() > 0:
        raise DataError(
            "The test has no positive variance: the data say too little, or lie too far from the "
            "hypothesis for the curvature there to be a guide. Try another kind of test."
        )
    kept = sizes > _NO_VARIANCE
    return float(np.sum((value / scale @ axes[:, kept]) ** 2 / sizes[kept])), int(kept.sum())


def of_full_rank(
    score: np.ndarray, sandwich: np.ndarray, df: int, clusters: int | None
) -> tuple[float, int]:
    """A robust score test. With no more clusters than `df`, its statistic is just their number."""
    if clusters is None or clusters > df:
        statistic, rank = quadratic(score, sandwich)
        if rank >= df:
            return statistic, rank
    units = "rows" if clusters is None else f"clusters ({clusters:,})"
    raise DataError(
        f"The test on {df} df is refused: its robust covariance is singular, since too few "
        f"{units} bear on it. Test fewer terms or groups at a time."
    )


@dataclass(frozen=True)
class Score:
    """A score at one point, with its negative slope and its covariance."""

    value: np.ndarray
    information: np.ndarray
    covariance: np.ndarray
    is_robust: bool
    clusters: int | None

    @classmethod
    def at(
        cls,
        problem: Problem,
        params: np.ndarray,
        error: PyTree,
        sampling: SamplingDesign,
        variance: Any,
        derivatives: core.Derivatives | None = None,
    ) -> Self:
        """`derivatives` are the objective's there, if they are known."""
        arguments = sampling.weights, error, problem.data
        derivatives = derivatives or derivatives_at(problem.objective, params, *arguments)
        _, value, information = map(np.asarray, derivatives)
        model = problem.error_model
        slopes = partial(slopes_at, problem.objective, solution_at(params), *arguments, model)
        sources = Sources(len(params), model, slopes, lambda: information)
        covariance = assemble(sources, sampling, variance).matrix
        return cls(value, information, covariance, variance != "model", sampling.cluster_count)

    def test(self, tested: Sequence[int], fitted: Sequence[int]) -> tuple[float, int]:
        """Of the parameters `tested`, less the part of their score that the `fitted` explain."""
        information, projection = self.information, np.eye(len(self.value))[list(tested)]
        projection[:, fitted] = -np.linalg.solve(
            information[np.ix_(fitted, fitted)].T, information[np.ix_(tested, fitted)].T
        ).T
        score, covariance = projection @ self.value, projection @ self.covariance @ projection.T
        if self.is_robust:
            return of_full_rank(score, covariance, len(tested), self.clusters)
        return quadratic(score, covariance)


def _by_refitting(kind: str, solved: Solved, tested: list[int]) -> tuple[float, int]:
    held = np.isin(np.arange(len(solved.params)), tested)
    null = search_holding(solved, held)
    if null.status != core.Status.CONVERGED:
        raise DataError("The fit without the tested terms did not converge. Use kind='wald'.")
    if kind == "likelihood-ratio":
        return max(2 * float(solved.solution.value - null.value), 0.0), len(tested)
    problem = dataclasses.replace(solved.problem, data=solved.data)
    params = np.asarray(null.params)
    score = Score.at(problem, params, solved.error, solved.sampling, solved.variance_of_score)
    return score.test(tested, np.flatnonzero(~held).tolist())


def _read_terms(fit: FittedModel, terms: Any) -> dict[str, list[int]]:
    whole = fit._predictor.design.terms
    if terms is None:
        return dict(whole)
    known = {name: [place] for place, name in enumerate(fit._names)} | dict(whole)
    names = list(terms) if np.iterable(terms) and not isinstance(terms, str) else [terms]
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise DataError(
                f"The model has no term or coefficient {name!r}.{nearest(name, known)} Its terms "
                f"are {listing(whole, 12)}."
            )
    return {name: known[name] for name in names}


def _read_contrasts(given: Any, names: list[str]) -> pd.DataFrame:
    """A row for each contrast, and a column for each coefficient."""
    usage = (
        f"A contrast is {{coefficient: weight}}, or a row of {len(names)} finite numbers, not all "
        f"zero. The coefficients are {listing(names, 12)}."
    )
    if isinstance(given, pd.DataFrame):
        if not (given.index.is_unique and given.columns.is_unique):
            raise DataError("A table of contrasts needs its own label for each row and column.")
        given = {label: row.to_dict() for label, row in given.fillna(0).iterrows()}
    given = given.to_dict() if isinstance(given, pd.Series) else given
    if isinstance(given, Mapping):
        if not all(isinstance(weights, Mapping) for weights in given.values()):
            given = {"contrast": given}
        for name in (name for weights in given.values() for name in weights if name not in names):
            raise DataError(f"There is no coefficient {name!r}.{nearest(name, names)} {usage}")
        labels = list(given)
        given = [[weights.get(name, 0) for name in names] for weights in given.values()]
    else:
        labels = None
    try:
        matrix = np.atleast_2d(np.asarray(given, float))
    except (TypeError, ValueError):
        raise DataError(usage) from None
    if matrix.shape[1:] != (len(names),) or not (np.isfinite(matrix).all() and matrix.any(1).all()):
        raise DataError(usage)
    return pd.DataFrame(matrix, labels, names)
