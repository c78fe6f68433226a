"""Meier, Richardson and Hughes (2003): Table 1, its study of type I error, and Figure 1."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv._simulation.published.comparison import (
    Figure,
    Row,
    Table,
    average,
    fits,
    mean,
    percent_within,
    printed_rows,
    root,
    variance,
)
from jaxsurv._simulation.scenarios.base import Columns, Draw
from jaxsurv._simulation.scenarios.estimation import Result
from jaxsurv._simulation.scenarios.visits import ImperfectTests, solve
from jaxsurv._simulation.sweeps.results import Sweep

_EFFECT = 1.3
_MODELS = ("naive", "adjusted")

# Sensitivity and specificity; then bias %, sd, root MSE and coverage %, each for both models.
# The last naive bias is printed without its minus sign.
_TABLE_1 = """
1.0 0.98 -17.6  0.4 0.12 0.16 0.26 0.16 47 93
1.0 0.95 -34.6  0.8 0.10 0.19 0.46 0.19  1 94
1.0 0.90 -51.4  1.6 0.09 0.24 0.67 0.24  0 96
0.8 1.00  -0.1  0.3 0.13 0.13 0.13 0.13 94 94
0.8 0.98 -19.0  0.5 0.12 0.16 0.27 0.16 41 94
0.8 0.95 -36.7  0.8 0.10 0.19 0.49 0.19  1 96
0.8 0.90 -54.1  1.3 0.09 0.25 0.71 0.26  0 96
0.6 1.00  -4.1 -0.1 0.09 0.09 0.10 0.09 88 96
0.6 0.98 -15.0  0.6 0.08 0.10 0.21 0.10 32 95
0.6 0.95 -28.3  0.7 0.08 0.11 0.38 0.12  0 95
0.6 0.90 -44.1  1.2 0.07 0.15 0.58 0.15  0 94
0.4 1.00 -10.2 -0.1 0.09 0.11 0.16 0.10 67 94
0.4 0.98 -23.3  0.6 0.09 0.12 0.32 0.12  7 95
0.4 0.95 -38.7  0.8 0.08 0.15 0.51 0.15  0 96
0.4 0.90 -56.1  1.8 0.07 0.20 0.73 0.20  0 95
"""
# With no effect, averaged over the same conditions, for both models.
_NO_EFFECT = {
    "coefficient bias": ("-0.0003", "-0.0007"),
    "coefficient type I error %": ("5.1", "4.7"),
    "coefficient root MSE": ("0.11", "0.19"),
    "survival bias %": ("-13.4", "0.04"),
    "survival type I error %": ("77.4", "5.1"),
    "survival root MSE": ("0.13", "0.03"),
}
# The true sensitivity and specificity, the one that is misstated, and its assumed values.
_FIGURE_1 = (
    (1.0, 0.9, "specificity", (0.86, 0.88, 0.9, 0.92, 0.94, 0.96, 0.98, 1.0)),
    (0.6, 1.0, "sensitivity", (0.4, 0.5, 0.56, 0.6, 0.64, 0.7, 0.8, 0.9, 1.0)),
)


@dataclass(frozen=True, kw_only=True)
class _WithSurvival(ImperfectTests):
    """The baseline survival at the last visit is a second term."""

    def draw(self, key: Array) -> Draw:
        columns, truth = super().draw(key)
        return columns, {**truth, "survival": (1 - self.hazard) ** self.visits}


def _naive(data: Columns, scenario: Any) -> Result:
    return _both_terms(solve(data, scenario, 1.0, 1.0))


def _adjusted(data: Columns, scenario: Any) -> Result:
    return _both_terms(solve(data, scenario, scenario.sensitivity, scenario.specificity))


def _both_terms(solution: core.Solution) -> Result:
    def terms(params: Array) -> Array:
        return jnp.array([params[0], jnp.exp(-jnp.sum(params[1:] ** 2))])

    slopes = jax.jacfwd(terms)(solution.params)
    variances = jnp.diag(slopes @ core.model_covariance(solution) @ slopes.T)
    return terms(solution.params), jnp.sqrt(variances), solution.status


def table_1() -> Table:
    cells = [
        {
            "n": 800 if float(sensitivity) >= 0.8 else 1200,
            "hazard": 0.05 if float(sensitivity) >= 0.8 else 0.1,
            "sensitivity": float(sensitivity),
            "specificity": float(specificity),
            "hazard_ratio": math.exp(effect),
        }
        for effect in (_EFFECT, 0)
        for sensitivity, specificity, *_ in printed_rows(_TABLE_1)
    ]
    return Table(_WithSurvival(), cells, {"naive": _naive, "adjusted": _adjusted}, 1000, _rows)


def _rows(result: Sweep) -> Iterator[Row]:
    printed = printed_rows(_TABLE_1)
    for cell, (sensitivity, specificity, *published) in enumerate(printed):
        label = f"sensitivity {sensitivity}, specificity {specificity}"
        for place, model in enumerate(_MODELS):
            fitted = fits(result, cell, model)
            figures = {
                "bias %": mean(fitted.error).scaled(100 / _EFFECT),
                "sd": root(variance(fitted.error)),
                "root MSE": root(mean(fitted.error**2)),
                "coverage %": percent_within(fitted.error, fitted.se),
            }
            for (quantity, ours), theirs in zip(figures.items(), published[place::2], strict=True):
                yield label, f"{model} {quantity}", theirs, ours
    for place, model in enumerate(_MODELS):
        by_cell = [
            _without_effect(result, len(printed) + index, model) for index in range(len(printed))
        ]
        for (quantity, theirs), *of_cells in zip(_NO_EFFECT.items(), *by_cell, strict=True):
            yield (
                "no effect, all conditions",
                f"{model} {quantity}",
                theirs[place],
                average(of_cells),
            )


def _without_effect(result: Sweep, cell: int, model: str) -> Iterator[Figure]:
    for term in (0, 1):
        fitted = fits(result, cell, model, term)
        yield mean(100 * fitted.error / (fitted.estimate - fitted.error) if term else fitted.error)
        covered = percent_within(fitted.error, fitted.se)
        yield covered._replace(value=100 - covered.value)
        yield root(mean(fitted.error**2))


def figure_1() -> Table:
    cells = [
        {
            "sensitivity": sensitivity,
            "specificity": specificity,
            "assumed_sensitivity": assumed if rate == "sensitivity" else sensitivity,
            "assumed_specificity": assumed if rate == "specificity" else specificity,
        }
        for sensitivity, specificity, rate, values in _FIGURE_1
        for assumed in values
    ]
    note = (
        "The paper prints no numbers for this figure. The curves are given alone, and the paper's "
        "statements about them are compared as signs."
    )
    scenario = ImperfectTests(hazard=0.1, hazard_ratio=math.exp(_EFFECT))
    return Table(scenario, cells, ["likelihood"], 1000, _curves, note)


def _curves(result: Sweep) -> Iterator[Row]:
    points = [(rate, assumed) for *_, rate, values in _FIGURE_1 for assumed in values]
    true = {"sensitivity": _FIGURE_1[1][0], "specificity": _FIGURE_1[0][1]}
    bias = {}
    for cell, (rate, assumed) in enumerate(points):
        label, excess = f"{rate} {true[rate]}, assumed {assumed}", round(assumed - true[rate], 2)
        figure = bias[rate, excess] = mean(fits(result, cell, "likelihood").error).scaled(
            100 / _EFFECT
        )
        yield label, "bias %", None, figure
        if rate == "specificity" and excess:
            yield label, "sign of the bias", "-1" if excess > 0 else "+1", _sign(figure.value)
    for rate, excess in bias:
        if rate == "specificity" and excess and ("sensitivity", excess) in bias:
            gap = abs(bias[rate, excess].value) - abs(bias["sensitivity", excess].value)
            quantity = "sign of the extra bias from specificity"
            yield f"either rate misstated by {excess:+}", quantity, "+1", _sign(gap)


def _sign(value: float) -> Figure:
    return Figure(np.sign(value), 0.0, 1)
