"""Fits of `Surv(...)` when no error is described."""

from jaxsurv._fitting.covariates import ReadCovariates, as_recorded
from jaxsurv._fitting.full import fit_full
from jaxsurv._fitting.partial import fit_cox
from jaxsurv._fitting.settings import Settings
from jaxsurv._input.outcomes import Survival
from jaxsurv._input.study import Study
from jaxsurv._results.estimation import Estimation

OUTCOME = Survival


def estimate_as_recorded(
    study: Study, settings: Settings, read: ReadCovariates = as_recorded
) -> Estimation:
    """Cox regression, or a model with a parametric baseline."""
    method = settings.choose_method(("naive", "likelihood"), "when no error is described")
    return fit_cox(study, settings) if method == "naive" else fit_full(study, settings, read)
