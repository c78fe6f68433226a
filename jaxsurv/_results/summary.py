"""A fit as text."""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from rich.cells import cell_len

from jaxsurv._input.messages import counted

if TYPE_CHECKING:
    from jaxsurv._results.fit import Fit

_WIDTH = 100


class Summary(str):
    """Text that shows without quotes at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def summarize(fit: Fit, level: float) -> Summary:
    """The heading, the coefficients, the method's own tables, and the notes."""
    corrected = fit.naive is not fit
    counts = f"n = {fit.n:,}, {counted(fit.n_events, 'event')}"
    if fit.n_missing:
        counts += f", {counted(fit.n_missing, 'row')} left out for missing values"
    heading = [f"Proportional hazards model, method {fit.method}", fit.formula, counts]
    if not fit.converged:
        heading.insert(0, "NOT CONVERGED: the numbers below are not final estimates.")

    coef, se = fit.coef, fit.se
    columns = [
        ["", *coef.index],
        ["coef", *(_number(value, 4) for value in coef)],
        ["se", *(_number(value, 4) for value in se)],
        *_effect_columns(fit, level, ""),
        ["p", *map(_p_value, coef, se)],
        *(_effect_columns(fit.naive, level, "naive ") if corrected else []),
    ]
    sections = ["\n".join(heading), _align(columns) if len(coef) else "No covariates."]
    sections += [f"{title}\n{as_text(table)}" for title, table in fit._estimation.tables.items()]

    lines = [*fit.notes, f"Standard errors: {fit.variance}."]
    if fit.loglik is not None:
        lines.append(f"Log-likelihood: {fit.loglik:.4f}.")
    if fit._predictor.relative_risk == "linear":
        lines.append("Relative risk: 1 + x'b; a coefficient is the excess risk per unit.")
    elif fit._predictor.relative_risk != "exp":
        lines.append("Relative risk: the function given.")
    lines += [f"Warning: {message}" for message in fit.warnings]
    if corrected and not fit.naive.converged:
        lines.append("Warning: the naive fit did not converge.")
    sections.append(
        "\n".join(textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in lines)
    )
    return Summary("\n\n".join(sections))


def _effect_columns(fit: Fit, level: float, prefix: str) -> list[list[str]]:
    """Hazard ratios under exp(x'b); otherwise exp(coef) means nothing, so the coefficients."""
    ratios = fit._predictor.relative_risk == "exp"
    with np.errstate(over="ignore"):
        table = pd.concat([fit.coef, fit.conf_int(level)], axis=1).to_numpy()
        table = np.exp(table) if ratios else table
    points, intervals = [], []
    for (point, lower, upper), se in zip(table, fit.se, strict=True):
        usable = np.isfinite(se)
        points.append(_number(point, 3) if usable else "diverges" if se == np.inf else "-")
        intervals.append(f"{_number(lower, 3)} to {_number(upper, 3)}" if usable else "-")
    title = "hazard ratio" if ratios and not prefix else f"{prefix}{'HR' if ratios else 'coef'}"
    columns = [[title, *points], [f"{100 * level:g}% interval", *intervals]]
    return columns if ratios or prefix else columns[1:]


def _number(value: float, decimals: int) -> str:
    if np.isnan(value):
        return "-"
    readable = value == 0 or 10 ** (1 - decimals) <= abs(value) < 1e5
    return f"{value:.{decimals}f}" if readable else f"{value:.2e}"


def _p_value(coef: float, se: float) -> str:
    if not 0 < se < np.inf:
        return "-"
    p = math.erfc(abs(coef / se) / math.sqrt(2))
    return "<0.0001" if p < 1e-4 else f"{p:.4f}"


def as_text(table: pd.DataFrame, rows: int | None = 40) -> str:
    """The first `rows` of a table, or all of them, without its index."""

    def cell(value: object) -> str:
        if isinstance(value, float):
            return _number(value, 4)
        return "-" if value is pd.NA or value is pd.NaT else str(value)

    shown = table.iloc[:rows]
    text = _align([[str(name), *map(cell, column)] for name, column in shown.items()])
    return text if len(shown) == len(table) else f"{text}\nand {len(table) - len(shown):,} more"


def _align(columns: list[list[str]]) -> str:
    """The first column flush left, the others flush right."""
    padded = []
    for position, column in enumerate(columns):
        width = max(map(cell_len, column))
        gaps = [" " * (width - cell_len(cell)) for cell in column]
        pairs = zip(gaps, column, strict=True)
        padded.append([gap + cell if position else cell + gap for gap, cell in pairs])
    return "\n".join("  ".join(row) for row in zip(*padded, strict=True))
