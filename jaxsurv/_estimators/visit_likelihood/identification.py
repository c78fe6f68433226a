"""Refuse rates that the results alone cannot identify."""

import numpy as np

from jaxsurv._data.messages import counted
from jaxsurv._engine.problem import Solved
from jaxsurv._estimators.visit_likelihood.cohort import Cohort
from jaxsurv._exceptions import DataError
from jaxsurv.core import Status
from jaxsurv.core._solver import safe_inverse

_FEWEST = 10  # subjects with a test after a positive; with fewer, only the model's form speaks
_WIDEST = 0.5  # of a rate's 95% interval
_REMEDY = (
    "State a rate, or name validated results as truth. From the results alone, it takes many "
    "subjects with three tests or more, whose testing went on after a positive."
)


def refuse_unidentified(cohort: Cohort, solved: Solved) -> None:
    """Of a fit by `latent_class`. Along a ridge of the likelihood, the information is singular."""
    visits, rates, sampling = cohort.schedule.visits, cohort.rates, solved.sampling
    retested = np.unique(visits.subject[visits.follows_positive()])
    count = np.asarray(sampling.weights)[retested].sum() if sampling.counts else len(retested)
    if count < _FEWEST:
        raise DataError(
            "The results cannot identify the test's rates: there is a test with or after a "
            f"positive one in only {counted(count, 'subject')}. {_REMEDY}"
        )
    if solved.status == Status.NOT_FINITE:
        return
    inverse = safe_inverse(np, solved.solution.information / sampling.weight_of_subject)[0]
    # A rate is the squared cosine of its angle, whose standard error stays finite at the limits.
    free = slice(-len(rates.free), None)
    estimates, margins = np.cos(solved.params[free]) ** 2, 1.96 * np.sqrt(np.diag(inverse)[free])
    angles = np.arccos(np.sqrt(estimates))
    upper, lower = np.cos(np.clip([angles - margins, angles + margins], 0, np.pi / 2)) ** 2
    if (upper - lower)[worst := np.argmax(upper - lower)] > _WIDEST:
        name, level, *_ = rates.quantities[rates.free[worst]]
        raise DataError(
            f"The results cannot identify the {name}{f' for {level!r}' * (level is not None)}: "
            f"any value from {lower[worst]:.2f} to {upper[worst]:.2f} explains them. {_REMEDY}"
        )
    if rates.useless(estimates=estimates).any():
        raise DataError(
            "The results cannot identify the test's rates: the estimates add up to 1 or less, as "
            f"if it were no better than chance. Check the coding of the result. {_REMEDY}"
        )
