"""The subjects of `Visits(...)`, as a likelihood with either kind of baseline takes them."""

from dataclasses import dataclass

import numpy as np

from jaxsurv._data.study import Study
from jaxsurv._engine.covariates import Covariates
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._errors.imperfect_test.description import ImperfectTest
from jaxsurv._errors.imperfect_test.rates import Rates
from jaxsurv._estimators.visit_likelihood.evidence import Truth
from jaxsurv._outcomes.visits.schedule import Schedule
from jaxsurv.core._visits import Evidence
from jaxsurv.core._visits_entry import Entry


@dataclass(frozen=True)
class Cohort:
    """`study` has a row for each test, and `subjects` one for each subject.

    Attributes:
        tested: the rows whose results count, to which the `rates` belong.
        test: None if they are taken at face value.
        entry: the model of illness at entry, if that depends on the covariates.
    """

    study: Study
    subjects: Study
    schedule: Schedule
    tested: np.ndarray
    test: ImperfectTest | None
    rates: Rates
    truth: Truth | None
    covariates: Covariates
    sampling: SamplingDesign
    evidence: Evidence
    entry: Entry | None

    @property
    def entry_slopes(self) -> int:
        return self.study.matrix.shape[1] if self.entry else 0

    @property
    def start(self) -> np.ndarray:
        """For the last parameters: the slopes of illness at entry, and the free rates' angles."""
        free = [self.rates.quantities[index].value for index in self.rates.free]
        return np.append(np.zeros(self.entry_slopes), np.arccos(np.sqrt(free)))
