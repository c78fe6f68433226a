"""Hirst (1998), Outcome Measurement Error in Survival Analysis: Tables 5.5, 5.6 and 5.8."""

import itertools
from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

from jaxsurv import core
from jaxsurv._simulation.published.comparison import (
    Row,
    Table,
    fits,
    mean,
    printed_rows,
    ratio_of_means,
    variance,
)
from jaxsurv._simulation.scenarios.base import Columns
from jaxsurv._simulation.scenarios.times import TimeError, weighted
from jaxsurv._simulation.sweeps.results import Sweep

_SMALL, _LARGE = ("1/30", "1/2", "1", "2"), ("4", "6", "8")  # the error's sd
_ERRORS = {"N": "normal", "U": "uniform"}

# n, shape, relative risk, median; then the attenuation by small sd, for N and U.
_TABLE_5_5 = """
  50   1 2  3 1.002 1.000 0.995 0.999 0.991 0.990 0.939 0.935
  50   1 2 12 1.000 1.000 1.003 0.998 1.000 1.004 0.995 0.999
  50   1 2 30 0.999 1.000 1.000 0.999 1.003 0.998 0.998 1.002
 100   1 2  3 1.000 1.001 1.008 0.992 0.987 0.972 0.948 0.907
 100   1 2 12 1.000 1.000 1.003 0.999 1.002 0.999 1.008 0.992
 100   1 2 30 1.000 1.000 1.001 1.000 1.002 1.000 1.000 1.000
 200   1 2  3 1.000 1.000 0.996 0.990 0.980 0.973 0.937 0.914
 200   1 2 12 1.000 1.000 0.998 0.999 0.999 0.997 0.996 0.990
 200   1 2 30 1.000 1.000 1.000 1.000 0.998 0.999 1.000 0.998
 500 0.5 2  3 1.001 1.000 1.007 0.995 1.009 0.990 1.008 0.976
 500 0.5 2 12 0.999 1.000 1.003 0.999 1.004 0.998 1.007 0.995
 500 0.5 2 30 1.000 1.000 1.002 1.000 1.003 0.999 1.004 0.998
 500   1 2  3 1.000 1.000 0.994 0.993 0.979 0.975 0.927 0.918
 500   1 2 12 1.001 1.000 0.999 0.999 0.997 0.998 0.994 0.993
 500   1 2 30 1.000 1.000 0.999 1.000 1.000 1.000 0.998 0.998
 500 1.5 2  3 1.000 1.000 0.979 0.981 0.928 0.933 0.781 0.794
 500 1.5 2 12 1.000 1.000 0.998 0.999 0.992 0.995 0.978 0.981
 500 1.5 2 30 1.000 1.000 1.000 1.000 0.999 0.999 0.995 0.997
 500   1 3  3 1.000 1.000 0.996 0.992 0.981 0.973 0.927 0.915
 500   1 3 12 1.001 1.000 1.000 0.999 0.998 0.998 0.996 0.992
 500   1 3 30 1.000 1.000 1.000 1.000 1.000 0.999 0.999 0.998
1000   1 2  3 1.000 1.000 0.997 0.994 0.985 0.978 0.939 0.923
1000   1 2 12 1.000 1.000 1.000 1.000 1.001 0.999 0.997 0.994
1000   1 2 30 1.000 1.000 1.000 1.000 1.000 1.000 1.000 0.999
"""
# Error, n, median; then the attenuation by sd, naive and corrected.
_TABLE_5_6_SMALL = """
N  50  3 1.002 1.000 0.995 0.985 0.991 0.985 0.939 1.001
N  50 12 1.000 1.000 1.003 0.996 1.000 0.991 0.995 0.985
N  50 30 0.999 1.000 1.000 0.999 1.003 0.997 0.998 0.993
N 100  3 1.000 1.000 1.008 0.994 0.987 0.996 0.948 1.002
N 100 12 1.000 1.000 1.003 0.999 1.002 0.997 1.008 0.994
N 100 30 1.000 1.000 1.001 1.000 1.002 0.999 1.000 0.998
N 200  3 1.000 0.999 0.996 0.999 0.980 1.003 0.937 1.020
N 200 12 1.000 1.000 0.998 0.999 0.999 0.998 0.996 0.999
N 200 30 1.000 1.000 1.000 0.999 0.998 0.999 1.000 0.998
U  50  3 1.000 0.999 0.999 0.995 0.990 0.993 0.935 0.989
U  50 12 1.000 1.000 1.004 0.997 0.999 0.995 1.000 1.000
U  50 30 1.000 1.000 0.999 0.998 0.998 0.997 1.002 0.997
U 100  3 1.001 1.000 0.992 0.994 0.972 0.990 0.907 0.985
U 100 12 1.000 1.000 0.999 0.999 0.999 0.997 0.992 0.994
U 100 30 1.000 1.000 1.000 1.000 1.000 0.999 1.000 0.998
U 200  3 1.000 1.000 0.990 0.996 0.973 0.995 0.914 0.991
U 200 12 1.000 1.000 0.999 0.999 0.997 0.997 0.990 0.996
U 200 30 1.000 1.000 1.000 1.000 0.999 0.999 0.998 0.998
"""
_TABLE_5_6_LARGE = """
N  50 3 0.824 0.992 0.619 0.953 0.522 0.846
N 100 3 0.798 0.984 0.654 0.948 0.541 0.885
N 200 3 0.799 1.021 0.652 0.993 0.526 0.924
U  50 3 0.802 0.984 0.681 0.952 0.581 0.939
U 100 3 0.787 0.996 0.659 0.978 0.556 0.945
U 200 3 0.775 0.969 0.649 0.953 0.550 0.943
"""
# Error, sd, median; then the empirical and the mean fitted variance, for n = 50, 100 and 200.
_TABLE_5_8 = """
N 1/30  3 0.1050 0.0958 0.0435 0.0461 0.0241 0.0266
U 1/30  3 0.0782 0.0942 0.0584 0.0462 0.0223 0.0228
N  1/2  3 0.1020 0.0947 0.0437 0.0459 0.0243 0.0226
U  1/2  3 0.0813 0.0937 0.0593 0.0461 0.0222 0.0227
N    1  3 0.1045 0.0946 0.0457 0.0459 0.0253 0.0227
U    1  3 0.0868 0.0937 0.0621 0.0461 0.0226 0.0228
N    2  3 0.1165 0.0964 0.0523 0.0465 0.0297 0.0230
U    2  3 0.1021 0.0950 0.0685 0.0467 0.0237 0.0230
N    4  3 0.1401 0.1017 0.0687 0.0483 0.0397 0.0239
U    4  3 0.1178 0.0989 0.0659 0.0483 0.0257 0.0233
N    6  3 0.1411 0.1022 0.0846 0.0500 0.0491 0.0246
U    6  3 0.1215 0.1012 0.0719 0.0499 0.0289 0.0241
N    8  3 0.1698 0.1028 0.0995 0.0506 0.0447 0.0245
U    8  3 0.1153 0.1026 0.0740 0.0506 0.0354 0.0248
N 1/30 12 0.1055 0.0959 0.0435 0.0461 0.0241 0.0226
U 1/30 12 0.0784 0.0943 0.0585 0.0462 0.0223 0.0228
N  1/2 12 0.1034 0.0955 0.0435 0.0461 0.0240 0.0226
U  1/2 12 0.0784 0.0940 0.0584 0.0461 0.0222 0.0227
N    1 12 0.1028 0.0952 0.0434 0.0460 0.0240 0.0226
U    1 12 0.0796 0.0939 0.0585 0.0461 0.0221 0.0227
N    2 12 0.1020 0.0947 0.0437 0.0459 0.0243 0.0226
U    2 12 0.0813 0.0937 0.0593 0.0461 0.0222 0.0227
N 1/30 30 0.1057 0.0959 0.0435 0.0461 0.0241 0.0226
U 1/30 30 0.0784 0.0943 0.0585 0.0462 0.0223 0.0228
N  1/2 30 0.1047 0.0957 0.0435 0.0461 0.0240 0.0226
U  1/2 30 0.0781 0.0942 0.0584 0.0462 0.0223 0.0228
N    1 30 0.1037 0.0956 0.0436 0.0461 0.0240 0.0226
U    1 30 0.0783 0.0941 0.0584 0.0462 0.0222 0.0227
N    2 30 0.1030 0.0953 0.0434 0.0460 0.0240 0.0226
U    2 30 0.0792 0.0939 0.0584 0.0461 0.0221 0.0227
"""


class _Experiment(NamedTuple):
    published: list[str]
    error: str
    sd: str
    n: str
    median: str
    shape: str = "1"
    risk: str = "2"

    def values(self) -> dict[str, Any]:
        return {
            "n": int(self.n),
            "distribution": _ERRORS[self.error],
            "sd": float(Fraction(self.sd)),
            "median": float(self.median),
            "shape": float(self.shape),
            "hazard_ratio": float(self.risk),
        }

    def __str__(self) -> str:
        return (
            f"n {self.n}, shape {self.shape}, RR {self.risk}, median {self.median}, "
            f"{_ERRORS[self.error]} sd {self.sd}"
        )


def _naive(data: Columns, scenario: Any) -> core.Solution:
    """The thesis leaves negative times out of the naive fit."""
    sets = core.risk_sets(data["time"], data["event"])
    return core.fit_cox(data["x"][:, None], sets, (data["time"] >= 0) * 1.0)


def _corrected(data: Columns, scenario: Any) -> core.Solution:
    """Its simulations use windows of 2 sd for normal error, though its text says 1.96."""
    return weighted(data, scenario, half_width=2.0)


def table_5_5() -> Table:
    experiments = [
        _Experiment([figure], error, sd, n, median, shape, risk)
        for n, shape, risk, median, *figures in printed_rows(_TABLE_5_5)
        for (sd, error), figure in zip(itertools.product(_SMALL, _ERRORS), figures, strict=True)
    ]
    return _table(experiments, {"oracle": "oracle", "naive": _naive}, _attenuations)


def table_5_6() -> Table:
    experiments = [
        _Experiment(figures[2 * place : 2 * place + 2], error, sd, n, median)
        for text, sds in ((_TABLE_5_6_SMALL, _SMALL), (_TABLE_5_6_LARGE, _LARGE))
        for error, n, median, *figures in printed_rows(text)
        for place, sd in enumerate(sds)
    ]
    estimators = {"oracle": "oracle", "naive": _naive, "corrected": _corrected}
    return _table(experiments, estimators, _attenuations)


def table_5_8() -> Table:
    experiments = [
        _Experiment(figures[2 * place : 2 * place + 2], error, sd, n, median)
        for error, sd, median, *figures in printed_rows(_TABLE_5_8)
        for place, n in enumerate(("50", "100", "200"))
    ]
    return _table(experiments, {"corrected": _corrected}, _variances)


def _table(experiments: list[_Experiment], estimators: Any, rows: Any) -> Table:
    cells = [experiment.values() for experiment in experiments]
    return Table(TimeError(), cells, estimators, 200, partial(rows, experiments))


def _attenuations(experiments: list[_Experiment], result: Sweep) -> Iterator[Row]:
    """(5.10): the mean estimate over that from the true times."""
    for cell, experiment in enumerate(experiments):
        true = fits(result, cell, "oracle").estimate
        for name, theirs in zip(result._estimators[1:], experiment.published, strict=True):
            ours = ratio_of_means(fits(result, cell, name).estimate, true)
            yield str(experiment), f"{name} attenuation", theirs, ours


def _variances(experiments: list[_Experiment], result: Sweep) -> Iterator[Row]:
    for cell, experiment in enumerate(experiments):
        corrected, (empirical, fitted) = fits(result, cell, "corrected"), experiment.published
        yield str(experiment), "empirical variance", empirical, variance(corrected.estimate)
        yield str(experiment), "mean fitted variance", fitted, mean(corrected.se**2)
