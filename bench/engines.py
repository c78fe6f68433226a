"""How jaxsurv and each peer get from a table to standard errors.

Each function does its imports and returns the call to be timed, so that no import is timed and a
process holds one engine only.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bench.cases import Case
from bench.registry import SENSITIVITY, SPECIFICITY

Answer = tuple[ArrayLike, ArrayLike | None]  # coefficients and standard errors
Fitter = Callable[[pd.DataFrame], Answer]

OURS = "jaxsurv"
CORRECTIONS = {
    "known rates": {"sensitivity": SENSITIVITY, "specificity": SPECIFICITY},
    "internal validation": {"truth": "true"},
}


def _jaxsurv(case: Case) -> Fitter:
    from jaxsurv import Misclassified, fit

    error = Misclassified("x0", **CORRECTIONS[case.correction]) if case.correction else None

    def call(table: pd.DataFrame) -> Answer:
        result = fit(case.formula, table, error=error, variance="robust" if case.robust else None)
        if not result.converged:
            raise RuntimeError("The fit did not converge.")
        return result.coef, result.se

    return call


def _lifelines(case: Case) -> Fitter:
    from lifelines import CoxPHFitter

    def call(table: pd.DataFrame) -> Answer:
        model = CoxPHFitter().fit(
            table,
            "days",
            "died",
            # The same answer as CoxTimeVaryingFitter, sooner.
            entry_col="start" if case.start_stop else None,
            strata="site" if case.strata else None,
            robust=case.robust,
        )
        return model.params_[case.names], model.standard_errors_[case.names]

    return call


def _scikit_survival(case: Case) -> Fitter:
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.util import Surv

    def call(table: pd.DataFrame) -> Answer:
        outcome = Surv.from_dataframe("died", "days", table)
        return CoxPHSurvivalAnalysis(ties="efron").fit(table[case.names], outcome).coef_, None

    return call


def _statsmodels(case: Case) -> Fitter:
    from statsmodels.duration.hazard_regression import PHReg

    def call(table: pd.DataFrame) -> Answer:
        model = PHReg(
            table.days.to_numpy(),
            table[case.names].to_numpy(),
            table.died.to_numpy(),
            # PHReg has a row at risk at its entry time; half a day later gives (start, stop].
            entry=table.start.to_numpy() + 0.5 if case.start_stop else None,
            strata=table.site.to_numpy() if case.strata else None,
            ties="efron",
        )
        result = model.fit(groups=np.arange(len(table)) if case.robust else None)
        return result.params, result.bse

    return call


def _rust_survival(case: Case) -> Fitter:
    # The full model, and quicker than its formula interface. coxph_fit_raw is its bare routine.
    from survival.regression import coxph_fit

    def call(table: pd.DataFrame) -> Answer:
        result = coxph_fit(
            table.days.to_numpy(),
            table.died.to_numpy(),
            table[case.names].to_numpy(),
            entry=table.start.to_numpy() if case.start_stop else None,
            strata=table.site.to_numpy() if case.strata else None,
            robust=case.robust,
        )
        return result.coefficients, np.sqrt(np.diag(result.var))

    return call


class Engine(NamedTuple):
    """`package` and `prepare` are None for the engines in cox.R. `lacks` names fields of `Case`."""

    package: str | None = None
    prepare: Callable[[Case], Fitter] | None = None
    lacks: tuple[str, ...] = ()
    is_full: bool = True
    robust_ignores_ties: bool = False


PEERS = {
    "lifelines": Engine("lifelines", _lifelines, robust_ignores_ties=True),
    "scikit-survival": Engine(
        "scikit-survival", _scikit_survival, lacks=("strata", "start_stop", "robust")
    ),
    "statsmodels": Engine("statsmodels", _statsmodels, robust_ignores_ties=True),
    "rust-survival": Engine("survival", _rust_survival),
    "coxph": Engine(),
    "coxph.fit": Engine(lacks=("robust",), is_full=False),
}
ENGINES = {OURS: Engine("jaxsurv", _jaxsurv), **PEERS}
