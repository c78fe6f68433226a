"""The result of a fit with tt(x, f), whose rows were split into episodes."""

import dataclasses
from typing import NoReturn

import numpy as np
import pandas as pd

from jaxsurv._exceptions import DataError
from jaxsurv._results.fit import Fit


class TimeVaryingFit(Fit):
    """A `Fit` whose effects change with time. It reports by the user's rows, not by episodes."""

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """As `Fit.residuals`: each row has the total over its follow-up."""
        values = super().residuals(kind)
        if kind == "schoenfeld":
            return values
        study = self._with_data("residuals")[1].study
        assert study.whole is not None
        return values.groupby(study.owner).sum(min_count=1).set_axis(study.whole.table.index)

    def concordance(self) -> pd.Series:
        """As `Fit.concordance`, with the risks at the time of each event."""
        source = self._with_data("concordance")[1]
        study = source.study
        if study.cluster is None:
            if not np.all(study.case_weights == 1):
                raise DataError(
                    "With tt(...), concordance cannot take weights as counts. Give each subject "
                    "a row."
                )
            source = source._replace(study=dataclasses.replace(study, cluster=study.owner))
        return Fit.concordance(dataclasses.replace(self, _source=source))

    def test_proportional_hazards(self, transform: str = "km") -> NoReturn:
        """Refused: the model does not assume them."""
        raise DataError(
            "A model with tt(...) does not assume proportional hazards. Use test() for its tt "
            "terms, or test a fit without them."
        )
