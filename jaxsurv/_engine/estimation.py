"""What every estimator hands back."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsurv._engine.hazards import Baseline
from jaxsurv.core import Status

if TYPE_CHECKING:
    from jaxsurv._engine.error_model import Check
    from jaxsurv._engine.partial_likelihood.fitted import View
    from jaxsurv._engine.solving import Moves, Solved
    from jaxsurv._results.fit import Fit


@dataclass(frozen=True)
class Estimation:
    """Coefficients and what goes with them, before they are named.

    Attributes:
        variance: where the standard errors come from.
        diverging: (p,) the coefficients that have no finite estimate.
        notes: lines for the summary. `warnings` are also raised as `FitWarning`.
        tables: small tables for the summary, by title.
        details: further results by name; a callable is run when its result is first needed.
        fit_type: a subclass of `Fit` that offers more.
        solved: the estimating equations, if the variance engine holds for them.
        view: makes the partial likelihood on which residuals and their tests are based.
        moves: the coefficients' derivatives, for an estimate that is not `solved`.
        subjects: the labels of the independent rows of `solved`, if not the table's.
        checks: of other values for the stated error parameters.
        is_tailored: whether knots or nodes were chosen to suit the stated ones.
    """

    method: str
    coef: np.ndarray
    cov: np.ndarray
    variance: str
    status: Status
    diverging: np.ndarray
    loglik: float | None
    baseline: Baseline
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    details: Mapping[str, Any | Callable[[], Any]] = field(default_factory=dict)
    fit_type: type[Fit] | None = None
    solved: Solved | None = None
    view: Callable[[], View] | None = None
    moves: Moves | None = None
    subjects: pd.Index | None = None
    checks: tuple[Check, ...] = ()
    is_tailored: bool = False

    @classmethod
    def of(cls, method: str, solved: Solved, width: int, **rest: Any) -> Estimation:
        """From a solution whose first `width` parameters are the coefficients."""
        return cls(
            method,
            solved.params[:width],
            solved.covariance[:width, :width],
            solved.variance,
            solved.status,
            np.asarray(solved.solution.diverging)[:width],
            warnings=solved.warnings,
            solved=solved,
            **rest,
        )

    def __getstate__(self) -> dict[str, Any]:
        """JAX arrays would come back from a pickle in float32, so a fit makes these again."""
        return vars(self) | {"solved": None, "view": None, "checks": ()}

    def adding(
        self,
        *,
        notes: Iterable[str] = (),
        warnings: Iterable[str] = (),
        tables: Mapping[str, pd.DataFrame] | None = None,
        details: Mapping[str, Any] | None = None,
        checks: Iterable[Check] = (),
        is_tailored: bool = False,
    ) -> Estimation:
        """A copy with more to report."""
        return dataclasses.replace(
            self,
            notes=(*self.notes, *notes),
            warnings=(*self.warnings, *warnings),
            tables={**self.tables, **(tables or {})},
            details={**self.details, **(details or {})},
            checks=(*self.checks, *checks),
            is_tailored=self.is_tailored or is_tailored,
        )
