"""A fit as text."""

import html
import math
import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd
from rich.cells import cell_len

from jaxsurv._data.messages import counted
from jaxsurv._results.model import FittedModel

_WIDTH = 100
_NO_MATHS = "tex2jax_ignore mathjax_ignore"


class Summary(str):
    """Text that shows without quotes at a prompt, and as tables in a notebook."""

    _html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarize(fit: FittedModel, level: float, tables: Mapping[str, pd.DataFrame]) -> Summary:
    """The heading, the coefficients, the `tables`, and the notes."""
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
    sections += [f"{title}\n{as_text(table)}" for title, table in tables.items()]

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
    summary = Summary("\n\n".join(sections))
    parts = [_paragraph(heading), _html_table(columns) if len(coef) else "<p>No covariates.</p>"]
    parts += [_paragraph([title]) + as_html(table) for title, table in tables.items()]
    # The classes stop notebooks from reading $...$ as mathematics.
    summary._html = f'<div class="{_NO_MATHS}">{"".join(parts)}{_paragraph(lines)}</div>'
    return summary


def _effect_columns(fit: FittedModel, level: float, prefix: str) -> list[list[str]]:
    """Hazard ratios under exp(x'b); otherwise exp(coef) means nothing, so the coefficients."""
    ratios = fit._predictor.relative_risk == "exp"
    with np.errstate(over="ignore"):
        table = pd.concat([fit.coef, fit.conf_int(level)], axis=1).to_numpy()
        table = np.exp(table) if ratios else table
    points, intervals = [], []
    for (point, lower, upper), se in zip(table, fit.se, strict=True):
        usable = np.isfinite(se)
        points.append(_number(point, 3) if usable else "diverges" if se == np.inf else "-")
        intervals.append(f"{_number(lower, 3)} to {_number(upper, 3)}" if 0 < se < np.inf else "-")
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
    columns, left = _cells(table, rows)
    return _align(columns) + f"\nand {left:,} more" * bool(left)


def as_html(table: pd.DataFrame, rows: int | None = 40) -> str:
    """As `as_text`, for a notebook."""
    columns, left = _cells(table, rows)
    return _html_table(columns) + f"<p>and {left:,} more</p>" * bool(left)


def _cells(table: pd.DataFrame, rows: int | None) -> tuple[list[list[str]], int]:
    """Each column as text under its name, and the number of rows that are left out."""

    def cells(column: pd.Series) -> list[str]:
        is_whole = column.dtype.kind == "f" and not (column.fillna(0) % 1).any()
        return [cell(value, is_whole) for value in column]

    def cell(value: object, is_whole: bool) -> str:
        if isinstance(value, float):
            return f"{value:.0f}" if is_whole and abs(value) < 1e12 else _number(value, 4)
        return "-" if value is pd.NA or value is pd.NaT else str(value)

    shown = table.iloc[:rows]
    return [[str(name), *cells(column)] for name, column in shown.items()], len(table) - len(shown)


def _paragraph(lines: list[str]) -> str:
    return f"<p>{'<br>'.join(map(html.escape, lines))}</p>"


def _html_table(columns: list[list[str]]) -> str:
    head, *rows = (
        "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        for place, row in enumerate(zip(*columns, strict=True))
        for tag in ["td" if place else "th"]
    )
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<table class="{_NO_MATHS}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'


def _align(columns: list[list[str]]) -> str:
    """The first column flush left, the others flush right."""
    padded = []
    for position, column in enumerate(columns):
        width = max(map(cell_len, column))
        gaps = [" " * (width - cell_len(cell)) for cell in column]
        pairs = zip(gaps, column, strict=True)
        padded.append([gap + cell if position else cell + gap for gap, cell in pairs])
    return "\n".join("  ".join(row) for row in zip(*padded, strict=True))
