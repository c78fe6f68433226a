"""What every estimator hands back."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxsurv._data.study import Study
from jaxsurv._engine.checks import Checker
from jaxsurv._engine.covariance import Influences
from jaxsurv._engine.error_model import Feasibility
from jaxsurv._engine.hazards import Baseline
from jaxsurv._engine.partial_fit import PartialFit
from jaxsurv._engine.problem import Solved
from jaxsurv.core import Status

DrawTruth = Callable[[np.random.Generator], dict[str, np.ndarray]]


@dataclass(frozen=True)
class Estimation:
    """Coefficients and what goes with them, before they are named.

    Attributes:
        variance: where the standard errors come from.
        diverging: (p,) the coefficients that have no finite estimate.
        notes: lines for the summary. `warnings` are also raised as `FitWarning`.
        tables: small tables for the summary, by title.
        details: further results by name; a callable is run when its result is first needed.
        ties: the rule by which a partial likelihood took each row as one tied event.
        solved: the estimating equations, if the variance engine holds for them.
        partial_fit: makes the partial likelihood on which residuals and their tests are based.
        influences: the coefficients' derivatives, for an estimate that is not `solved`.
        subjects: the labels of the independent rows of `solved`, if not the table's.
        rows: the study that was solved, if it is not the one that was given.
        draw_truth: draws each row's true values given its readings, by the column's name.
        feasibility: tests of other values for the stated error parameters.
        is_tailored: whether knots or nodes were chosen to suit the stated ones.
        checkers: test the method's assumptions. `checks` is the table of what they found.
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
    ties: str | None = None
    solved: Solved | None = None
    partial_fit: Callable[[], PartialFit] | None = None
    influences: Influences | None = None
    subjects: pd.Index | None = None
    rows: Study | None = None
    draw_truth: DrawTruth | None = None
    feasibility: tuple[Feasibility, ...] = ()
    is_tailored: bool = False
    checkers: tuple[Checker, ...] = ()
    checks: pd.DataFrame | None = None

    @classmethod
    def of(cls, method: str, solved: Solved, width: int, **rest: Any) -> Self:
        """From a solution whose first `width` parameters are the coefficients."""
        return cls(
            method,
            solved.params[:width],
            solved.covariance.matrix[:width, :width],
            solved.covariance.origin,
            solved.status,
            np.asarray(solved.solution.diverging)[:width],
            warnings=solved.covariance.warnings,
            solved=solved,
            **rest,
        )

    def __getstate__(self) -> dict[str, Any]:
        """JAX arrays would come back from a pickle in float32, so a fit makes these again."""
        dropped = dict.fromkeys(("solved", "partial_fit", "draw_truth"))
        return vars(self) | dropped | {"feasibility": (), "checkers": ()}

    def adding(
        self,
        *,
        notes: Iterable[str] = (),
        warnings: Iterable[str] = (),
        tables: Mapping[str, pd.DataFrame] | None = None,
        details: Mapping[str, Any] | None = None,
        feasibility: Iterable[Feasibility] = (),
        is_tailored: bool = False,
        checkers: Iterable[Checker] = (),
        draw_truth: DrawTruth | None = None,
    ) -> Self:
        """A copy with more to report."""
        return dataclasses.replace(
            self,
            notes=(*self.notes, *notes),
            warnings=(*self.warnings, *warnings),
            tables={**self.tables, **(tables or {})},
            details={**self.details, **(details or {})},
            feasibility=(*self.feasibility, *feasibility),
            is_tailored=self.is_tailored or is_tailored,
            checkers=(*self.checkers, *checkers),
            draw_truth=self.draw_truth or draw_truth,
        )
