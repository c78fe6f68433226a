"""Run a fit's checks, and put what they find in a table and in words."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jaxsurv._data.design import spaced_rows
from jaxsurv._engine.checks import Check, Coefficients, Untestable
from jaxsurv._results.fit import Fit
from jaxsurv._results.model import CHECK_COLUMNS


class Checked(NamedTuple):
    """A fit, with its checks not yet reported."""

    fit: Fit
    coefficients: Coefficients | None = None
    checks: tuple[Check, ...] = ()
    untestable: tuple[str, ...] = ()

    @classmethod
    def of(cls, fit: Fit) -> Self:
        estimation, source = fit._estimation, fit._source
        if source is None or not (fit.converged and estimation.checkers and len(estimation.coef)):
            return cls(fit)
        column_sd = spaced_rows(source.study.matrix).std(axis=0)
        coefficients = Coefficients(estimation.coef, np.sqrt(np.diag(estimation.cov)), column_sd)
        with fit._on_device("checking assumptions"):
            found = [item for checker in estimation.checkers for item in checker(coefficients)]
        untestable = dict.fromkeys(item.assumption for item in found if type(item) is Untestable)
        checks = tuple(item for item in found if isinstance(item, Check))
        return cls(fit, coefficients, checks, tuple(untestable))

    @property
    def objections(self) -> list[Check]:
        """The gravest first."""
        found = [check for check in self.checks if self._judge.objects(check)]
        found = [check for check in found if not check.is_allowed_for]
        return sorted(found, key=self.severity, reverse=True)

    def severity(self, check: Check) -> float:
        return float(self._judge.severity(check.bias).max())

    def row(self, check: Check, status: str) -> tuple[object, ...]:
        status = "allowed for" if check.is_allowed_for and status == "failed" else status
        place = self._most_affected(check)
        test = float(check.statistic), float(check.p_value)
        effect = self.fit._names[place], float(check.bias[place])
        return check.assumption, self.fit.method, status, *test, *effect, check.remedy

    def in_words(self, check: Check) -> str:
        """What was found, and what it does to the estimate."""
        place, p_value = self._most_affected(check), check.p_value
        coef, bias = self._judge.coef[place], check.bias[place]
        size = f"{abs(bias):.2g} too {'high' if bias > 0 else 'low'}"
        if abs(bias) < min(abs(coef), abs(coef - bias)):
            share = bias / (coef - bias)
            size = f"{abs(share):.0%} too {'far from' if share > 0 else 'near'} zero"
        evidence = "p < 0.0001" if p_value < 1e-4 else f"p = {p_value:.2g}"
        return (
            f"assumes that {check.assumption}, but {check.finding} ({evidence}), so its "
            f"coefficient of {self.fit._names[place]!r} may be about {size}"
        )

    def reported(self, notes: Sequence[str] = (), earlier: Sequence[tuple] = ()) -> Fit:
        """The fit with its table of checks, after the `earlier` rows of methods that were left."""
        fit, failed = self.fit, self.objections
        if not (self.checks or self.untestable or earlier):
            return fit
        rows = [
            self.row(check, "failed" if self._judge.objects(check) else "passed")
            for check in self.checks
        ]
        table = pd.DataFrame([*earlier, *rows], columns=CHECK_COLUMNS)
        warnings = [
            f"The method {fit.method!r} {self.in_words(check)}. {check.remedy}" for check in failed
        ]
        if self.untestable:
            notes = [*notes, f"These data cannot test that {'; that '.join(self.untestable)}."]
        return dataclasses.replace(
            fit,
            notes=(*fit.notes, *notes),
            warnings=(*fit.warnings, *warnings),
            _estimation=dataclasses.replace(fit._estimation, checks=table),
        )

    @property
    def _judge(self) -> Coefficients:
        assert self.coefficients is not None
        return self.coefficients

    def _most_affected(self, check: Check) -> int:
        return int(self._judge.severity(check.bias).argmax())
