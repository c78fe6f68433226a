"""Fits of `Surv(...)` when no error is described."""

from jaxsurv._data.outcomes import Survival
from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import ReadCovariates, as_recorded
from jaxsurv._engine.estimation import Estimation
from jaxsurv._engine.full_likelihood.fitting import fit_full
from jaxsurv._engine.partial_likelihood.fitting import fit_cox
from jaxsurv._engine.settings import Settings

OUTCOME = Survival


def estimate_as_recorded(
    study: Study, settings: Settings, read: ReadCovariates = as_recorded
) -> Estimation:
    """Cox regression, or a model with a parametric baseline."""
    method = settings.choose_method(("naive", "likelihood"), "when no error is described")
    return fit_cox(study, settings) if method == "naive" else fit_full(study, settings, read)
