"""The options of `jaxsurv fit` that ask for a bias analysis."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._cli.translate import Options
from jaxsurv._exceptions import DataError
from jaxsurv._results.fit import Fit

_SHAPES = "uniform(a,b), normal(mean,sd), beta(a,b), triangular(a,mode,b) or trapezoid(a,b,c,d)"


@dataclass(frozen=True)
class BiasRequest:
    """What was asked for, read before the fit so that a mistake costs no time."""

    gradient: bool
    grid: dict[str, Any]
    distributions: dict[str, Any]
    draws: int | None
    tipping_term: str | None
    tipping: dict[str, Any]
    plot_term: str | None

    @classmethod
    def of(cls, options: Options) -> "BiasRequest":
        grid = _by_name(options.take("grid"), "--grid", _values)
        distributions = _by_name(options.take("draw"), "--draw", _distribution)
        if grid and distributions:
            raise DataError("Give --grid or --draw, not both: each has its own table and plot.")
        term, tipping = options.take("tipping_point"), {}
        if term:
            tipping = options.arguments(null=float, conclusion=str)
            name, _, between = (options.take("vary") or "").partition("=")
            tipping |= {
                "parameter": name or None,
                "between": between.split(":") if between else None,
            }
        return cls(
            bool(options.take("error_gradient")),
            grid,
            distributions,
            options.take("bias_draws") if distributions else None,
            term,
            tipping,
            options.take("plot_term") if grid or distributions else None,
        )

    @property
    def has_points(self) -> bool:
        return bool(self.grid or self.distributions)

    def run(self, fit: Fit, level: float, seed: int) -> tuple[dict[str, pd.DataFrame], Any]:
        """Tables by their names in the JSON, and the grid or the draws if there are any."""
        tables, points = {}, None
        if self.gradient:
            tables["error_gradient"] = fit.error_gradient.rename_axis("term").reset_index()
        if self.tipping_term:
            tipping = fit.tipping_point(self.tipping_term, level=level, **self.tipping)
            tables["tipping_points"] = tipping
        if self.has_points:
            points = (
                fit.bias_grid(self.grid, level=level)
                if self.grid
                else fit.bias_draws(self.distributions, draws=self.draws, seed=seed, level=level)
            )
            tables["bias"] = points.summary().rename_axis("term").reset_index()
            counts = [[len(points._values), points.n_infeasible, points.n_failed]]
            tables["bias_counts"] = pd.DataFrame(counts, columns=["points", "infeasible", "failed"])
        return tables, points


def _by_name(texts: list[str] | None, option: str, read: Any) -> dict[str, Any]:
    pairs = [text.rpartition("=")[::2] for text in texts or ()]
    names = [name.strip() for name, _ in pairs]
    if "" in names or len(set(names)) < len(names):
        raise DataError(f"Write {option} NAME=..., once for each parameter.")
    return {name: read(text) for name, (_, text) in zip(names, pairs, strict=True)}


def _values(text: str) -> Any:
    try:
        if ":" not in text:
            return [float(item) for item in text.split(",")]
        first, last, count = text.split(":")
        if 0 < int(count) <= 10**6:
            return np.linspace(float(first), float(last), int(count))
    except ValueError:
        pass
    raise DataError(f"Cannot read the grid {text!r}. Write FIRST:LAST:COUNT, or 0.7,0.8,0.9.")


def _distribution(text: str) -> Any:
    from scipy import stats

    call = re.fullmatch(r"\s*(\w+)\((.*)\)\s*", text)
    try:
        name, values = (call[1], [float(item) for item in call[2].split(",")]) if call else ("", [])
    except ValueError:
        name, values = "", []
    if (name, len(values)) == ("normal", 2) and values[1] > 0:
        return stats.norm(*values)
    if (name, len(values)) == ("beta", 2) and min(values) > 0:
        return stats.beta(*values)
    is_sloped = len(values) == {"uniform": 2, "triangular": 3, "trapezoid": 4}.get(name)
    if is_sloped and values == sorted(values) and (width := values[-1] - values[0]) > 0:
        top = (np.array(values[1:-1] or values) - values[0]) / width
        return stats.trapezoid(top[0], top[-1], values[0], width)
    raise DataError(
        f"Cannot read the distribution {text!r}. Write {_SHAPES}, with limits in order."
    )
