"""The design as a function of the true values: a polynomial if it is one, or else evaluated."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxsurv._data.messages import listing
from jaxsurv._data.study import Study
from jaxsurv._errors.features import column_features
from jaxsurv._exceptions import DataError
from jaxsurv._runtime.memory import require_memory
from jaxsurv.core._normal_risks import Normals

_BLOCK_ROWS = 2**18  # rows given to formulaic at once
_PROBES = (-8.0, -3.0, -1.0, 1.0, 3.0, 8.0)  # in standard deviations of the error


@dataclass(frozen=True)
class Scale:
    """Working values: each column, or its logarithm where `logged`, less `origin`.

    Attributes:
        is_zero: (n, k) which logged values are exactly zero, whatever their working value.
    """

    names: tuple[str, ...]
    logged: np.ndarray
    origin: np.ndarray
    is_zero: np.ndarray

    def original(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(m, K, k) working values of `rows`, in the columns' own units."""
        values = values + self.origin
        values[..., self.logged] = np.exp(values[..., self.logged])
        return np.where(self.is_zero[rows, None], 0.0, values)


@dataclass(frozen=True)
class TrueDesign:
    """The q columns of the design that depend on the k true values.

    Attributes:
        uncertain: their positions.
        polynomial: (n, M, q) their coefficients on the monomials of the working values, if they
            are linear or quadratic in them.
    """

    study: Study
    scale: Scale
    uncertain: list[int]
    polynomial: np.ndarray | None

    @classmethod
    def of(cls, study: Study, scale: Scale, recorded: np.ndarray, normals: Normals) -> Self:
        """`recorded` (n, k) are the working values at which the study's design was made."""
        design = cls(study, scale, study.design.columns_reading(scale.names), None)
        polynomial = _plain_polynomial(design)
        if polynomial is None:
            _refuse_dependent_rows(design, recorded)
            polynomial = _find_polynomial(design, recorded, normals)
        return cls(study, scale, design.uncertain, polynomial)

    @property
    def is_linear(self) -> bool:
        return self.polynomial is not None and self.polynomial.shape[1] == 1 + len(self.scale.names)

    def at(self, values: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """(n, K, q) at the working `values` (n, K, k) of `rows`; not finite where undefined."""
        study, names = self.study, self.scale.names
        length, count = values.shape[:2]
        rows = np.arange(length) if rows is None else rows
        if self.polynomial is not None:
            return _monomials(values, not self.is_linear) @ self.polynomial[rows]
        index = np.repeat(rows, count)
        flat = self.scale.original(values, rows).reshape(-1, len(names))
        table = study.table[study.formula.covariate_columns]
        try:
            blocks = [
                study.design.evaluate_with(
                    table.iloc[index[first : first + _BLOCK_ROWS]],
                    dict(zip(names, flat[first : first + _BLOCK_ROWS].T, strict=True)),
                    check=False,
                )
                for first in range(0, len(index), _BLOCK_ROWS)
            ]
        except DataError as problem:
            raise DataError(
                f"The formula fails at a possible true value of {listing(names)}, which may lie "
                f"outside the recorded range; a spline needs extrapolation='extend' or 'clip'. "
                f"{problem}"
            ) from None
        return np.concatenate(blocks).reshape(length, count, -1)


def other_covariates(study: Study, names: Sequence[str], predictors: Sequence[str]) -> np.ndarray:
    """(n, r) columns that span `predictors`, and what the model knows of a row but for `names`."""
    known = np.delete(study.matrix, study.design.columns_reading(names), axis=1)
    return np.hstack(
        [known, *beyond_design(study, names), column_features(study.table[list(predictors)])]
    )


def beyond_design(study: Study, names: Sequence[str]) -> list[np.ndarray]:
    """Those of the `other_covariates` that are no columns of the design."""
    blocks = [] if study.offset is None else [study.offset[:, None]]
    if any(
        set(columns) & set(names) and set(columns) - set(names)
        for columns in study.formula.term_columns
    ):
        # A covariate that appears only in an interaction shows when the others are held fixed.
        for choose in (np.min, np.max):
            fixed = {name: choose(study.table[name].to_numpy()) for name in names}
            blocks.append(study.design.evaluate_with(study.table, fixed, check=False))
    return blocks


def _plain_polynomial(design: TrueDesign) -> np.ndarray | None:
    """The coefficients if each error-prone column stands alone, as it most often does."""
    study, scale = design.study, design.scale
    uncertain = [study.design.names[position] for position in design.uncertain]
    if scale.logged.any() or sorted(uncertain) != sorted(scale.names):
        return None
    slopes = np.array([[name == column for column in uncertain] for name in scale.names], float)
    shape = (len(study.table), 1 + len(uncertain), len(uncertain))
    return np.broadcast_to(np.vstack([scale.origin @ slopes, slopes]), shape)


def _refuse_dependent_rows(design: TrueDesign, recorded: np.ndarray) -> None:
    study = design.study
    table = study.table[study.formula.covariate_columns]
    for rows in np.array_split(np.argsort(recorded[:, 0]), 2):
        repeated = table.iloc[rows]
        values = {name: repeated[name].to_numpy() for name in design.scale.names}
        evaluated = study.design.evaluate_with(repeated, values, check=False)
        if not _agree(evaluated, study.matrix[rows][:, design.uncertain], evaluated):
            raise DataError(
                f"A term that uses {listing(values)} depends on other rows, as x - x.mean() does, "
                "so it cannot be evaluated at other true values. Use center(...) or scale(...), "
                "or write the constants out."
            )


def _find_polynomial(
    design: TrueDesign, recorded: np.ndarray, normals: Normals
) -> np.ndarray | None:
    """Interpolate each row's design, and keep the result only if it holds at many other points."""
    rows, size = recorded.shape
    mean = np.asarray(normals.mean)[:rows]
    deviations = np.sqrt(np.abs(np.diagonal(normals.covariance, axis1=1, axis2=2)[:rows]))
    steps = np.where(recorded.std(axis=0) > 0, recorded.std(axis=0), 1.0)
    axes = np.diag(steps)
    pairs = [first + second for first, second in itertools.combinations(axes, 2)]
    anchors = np.array([np.zeros(size), *axes, *-axes, *pairs])
    count = len(anchors) + 2 + len(_PROBES)
    require_memory(
        16 * rows * count * (size + len(design.uncertain)),
        f"The formula at {count} possible values of {listing(design.scale.names)} in each row",
        "Let each error-prone column stand alone in the formula, or use fewer rows.",
    )
    # The true value lies near the recorded one, or between it and the centre.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (rows, size))
    probes = np.stack(
        [recorded, mean / 2, *(mean + step * signs * deviations for step in _PROBES)], axis=1
    )
    try:
        at_anchors = design.at(np.broadcast_to(anchors, (rows, *anchors.shape)))
        at_probes = design.at(probes)
    except DataError:
        return None
    if not (np.isfinite(at_anchors).all() and np.isfinite(at_probes).all()):
        return None
    for quadratic in (False, True):
        units = _monomials(steps, quadratic)
        # The least-norm solution gives the two orders of a product equal coefficients.
        inverse = np.linalg.pinv(_monomials(anchors / steps, quadratic), 1e-10) / units[:, None]
        polynomial = inverse @ at_anchors
        if all(
            _agree(_monomials(points, quadratic) @ polynomial, exact, at_anchors)
            for points, exact in ((anchors, at_anchors), (probes, at_probes))
        ):
            return polynomial
    return None


def _monomials(values: np.ndarray, quadratic: bool) -> np.ndarray:
    products = (values[..., :, None] * values[..., None, :]).reshape(*values.shape[:-1], -1)
    parts = [np.ones((*values.shape[:-1], 1)), values, *([products] if quadratic else [])]
    return np.concatenate(parts, axis=-1)


def _agree(first: np.ndarray, second: np.ndarray, typical: np.ndarray) -> bool:
    size = np.abs(typical).reshape(-1, typical.shape[-1]).max(axis=0, initial=0)
    return bool((np.abs(first - second) <= 1e-11 * (size + np.abs(second))).all())
