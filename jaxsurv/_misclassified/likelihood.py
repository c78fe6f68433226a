"""The full likelihood, summed over the true level (Zucker and Spiegelman, 2004, section 6)."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxsurv._fitting.full import LatentCovariate, fit_full
from jaxsurv._fitting.settings import Settings
from jaxsurv._input.study import Study
from jaxsurv._misclassified import prevalence
from jaxsurv._misclassified.classification import Classification
from jaxsurv._misclassified.mixing import Mixing
from jaxsurv._results.estimation import Estimation
from jaxsurv.core._full_likelihood import ErrorParameters


def fit_likelihood(classification: Classification, study: Study, settings: Settings) -> Estimation:
    """Condition on the recorded level if given `predictive`; otherwise fit the prevalence too."""
    warnings: tuple[str, ...] = ()
    if classification.is_predictive:
        model, start, features = prevalence.predictive_model(classification), np.zeros(0), None
    else:
        (features, _, start), warnings = prevalence.read_context(classification, study)
        model = classification.error_model(Mixing.evidence)
    model = model._replace(parameters=jax.tree_util.Partial(_of_covariate, model.parameters))
    latent = LatentCovariate(prevalence.TrueLevels(len(start)), start, features, model)
    estimation = fit_full(study, settings, classification.covariates(study, settings), latent)
    return estimation.adding(warnings=warnings)


def _of_covariate(
    table: Callable[[Array, Array], Array], weights: Array, inputs: Array
) -> ErrorParameters:
    return ErrorParameters(covariate=table(weights, inputs))
