"""Zucker and Spiegelman (2004), Biometrics 60, 324-334: Tables 1 and 2."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxsurv._simulation.published.comparison import (
    Row,
    Table,
    fits,
    mean,
    percent_within,
    printed_rows,
    ratio_of_means,
    variance,
)
from jaxsurv._simulation.scenarios.misclassification import Misclassification
from jaxsurv._simulation.sweeps.results import Sweep

_ESTIMATORS = ("naive", "weighted-km", "likelihood")

# Percent exposed, percent misread, relative risk; then the quantities in the order of `_rows`.
_TABLE_1 = """
 5  1 1.5 -15.89  -1.72  -1.92  3.84  3.82 0.99 95.18
 5  1 2.0 -14.00  -0.24  -0.43  3.15  3.10 0.98 95.48
 5  5 1.5 -48.45  -4.48  -4.77  7.00  6.98 1.00 95.94
 5  5 2.0 -46.08  -2.07  -2.16  5.40  5.34 0.99 96.04
 5 10 1.5 -66.02  -6.60  -6.99 12.94 12.53 0.97 96.40
 5 10 2.0 -64.16  -2.60  -2.90  9.89  9.76 0.99 96.44
 5 20 1.5 -82.24 -18.21 -23.81 38.43 42.19 1.11 96.36
 5 20 2.0 -80.92  -6.43  -9.87 29.09 29.15 1.01 97.52
25  1 1.5  -3.03  -0.02  -0.02  0.93  0.93 1.00 94.90
25  1 2.0  -3.01  -0.11  -0.10  0.81  0.81 1.00 94.52
25  5 1.5 -14.09   0.07   0.06  1.13  1.13 1.00 94.72
25  5 2.0 -13.89  -0.24  -0.22  1.00  0.99 1.00 94.92
25 10 1.5 -26.61   0.02   0.04  1.50  1.50 1.00 95.06
25 10 2.0 -26.14  -0.30  -0.30  1.25  1.25 1.00 95.28
25 20 1.5 -48.41  -0.49  -0.49  2.78  2.78 1.00 95.54
25 20 2.0 -47.42  -0.16  -0.15  2.45  2.43 0.99 95.10
40  1 1.5  -2.43  -0.33  -0.32  0.77  0.77 1.00 94.64
40  1 2.0  -2.11   0.00   0.01  0.66  0.66 1.00 95.20
40  5 1.5 -10.03   0.42   0.43  0.91  0.91 1.00 94.58
40  5 2.0 -10.35   0.05   0.07  0.83  0.82 1.00 94.94
40 10 1.5 -20.63   0.04   0.05  1.16  1.16 1.00 94.76
40 10 2.0 -20.40   0.31   0.30  1.04  1.03 1.00 95.24
40 20 1.5 -41.04  -0.32  -0.33  1.97  1.97 1.00 95.76
40 20 2.0 -40.66   0.31   0.34  1.83  1.83 1.00 95.12
"""
_TABLE_2 = """
 5  1 1.5 -16.70  -3.74  -3.74  3.70  3.70 1.00 95.28
 5  1 2.0 -13.21  -0.98  -0.97  2.69  2.69 1.00 95.36
 5  5 1.5 -47.94  -6.87  -6.86  6.35  6.35 1.00 95.94
 5  5 2.0 -43.53  -2.55  -2.54  4.44  4.44 1.00 95.10
 5 10 1.5 -65.01  -9.15  -9.18 11.20 11.20 1.00 95.94
 5 10 2.0 -61.59  -3.11  -3.65  7.00  6.84 0.98 96.02
 5 20 1.5 -81.70 -24.44 -38.33 36.33 44.45 1.26 94.89
 5 20 2.0 -79.51  -9.67 -17.01 20.62 21.85 1.10 95.77
25  1 1.5  -3.76  -0.92  -0.92  0.87  0.87 1.00 94.86
25  1 2.0  -2.93  -0.27  -0.27  0.72  0.72 1.00 95.42
25  5 1.5 -14.24  -0.70  -0.70  1.04  1.04 1.00 95.08
25  5 2.0 -13.09  -0.31  -0.31  0.87  0.87 1.00 95.22
25 10 1.5 -26.60  -1.00  -1.00  1.36  1.36 1.00 95.40
25 10 2.0 -24.57  -0.01   0.00  1.15  1.15 1.00 95.06
25 20 1.5 -47.77  -1.12  -1.10  2.56  2.56 1.00 95.40
25 20 2.0 -45.79  -0.13  -0.12  2.04  2.05 1.00 95.44
40  1 1.5  -2.44  -0.38  -0.38  0.74  0.74 1.00 94.92
40  1 2.0  -2.14  -0.09  -0.09  0.64  0.64 1.00 95.44
40  5 1.5 -10.28  -0.02  -0.02  0.84  0.84 1.00 95.60
40  5 2.0  -9.93   0.32   0.33  0.74  0.74 1.00 95.42
40 10 1.5 -20.84  -0.51  -0.50  1.12  1.12 1.00 95.08
40 10 2.0 -20.29   0.10   0.10  0.97  0.97 1.00 95.00
40 20 1.5 -40.48   0.16   0.16  2.00  2.00 1.00 95.26
40 20 2.0 -40.63  -0.19  -0.18  1.78  1.78 1.00 94.86
"""


def table_1() -> Table:
    return _table(Misclassification(n=2000, incidence=0.25), printed_rows(_TABLE_1))


def table_2() -> Table:
    return _table(Misclassification(n=10_000, incidence=0.05), printed_rows(_TABLE_2))


def _table(scenario: Misclassification, printed: list[list[str]]) -> Table:
    cells = [
        {
            "prevalence": int(exposed) / 100,
            **dict.fromkeys(("sensitivity", "specificity"), (100 - int(misread)) / 100),
            "hazard_ratio": float(risk),
        }
        for exposed, misread, risk, *_ in printed
    ]
    return Table(scenario, cells, _ESTIMATORS, 5000, partial(_rows, printed))


def _rows(printed: list[list[str]], result: Sweep) -> Iterator[Row]:
    for cell, (exposed, misread, risk, *published) in enumerate(printed):
        by_estimator = {name: fits(result, cell, name) for name in _ESTIMATORS}
        _, curves, full = by_estimator.values()
        percent = 100 / np.log(float(risk))
        figures = {
            **{
                f"{name} bias %": mean(fitted.error).scaled(percent)
                for name, fitted in by_estimator.items()
            },
            "weighted-km variance x 100": variance(curves.error).scaled(100),
            "likelihood variance x 100": variance(full.error).scaled(100),
            "MSE ratio": ratio_of_means(full.error**2, curves.error**2),
            "weighted-km coverage %": percent_within(curves.error, curves.se),
        }
        label = f"exposed {exposed}%, error {misread}%, RR {risk}"
        for (quantity, ours), theirs in zip(figures.items(), published, strict=True):
            yield label, quantity, theirs, ours
