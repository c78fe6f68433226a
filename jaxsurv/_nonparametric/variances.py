"""Which variance an estimator without a model takes, and what it says of it."""

from typing import Any, NamedTuple

from jaxsurv._data.study import Study
from jaxsurv._engine.covariance import describe
from jaxsurv._engine.sampling import Squares
from jaxsurv._engine.settings import Settings, require_choice
from jaxsurv._exceptions import DataError
from jaxsurv._sampling.designs import sampling_of
from jaxsurv.core._precision import standard_settings


class Variance(NamedTuple):
    """`label` is for the reader. It is `PLAIN` where there are no weights or clusters."""

    is_robust: bool
    clusters: int | None
    has_few_clusters: bool
    label: str
    squares: list[Squares]


PLAIN = "model-based"


def choose_variance(study: Study, given: Any) -> Variance:
    """As in `fit`, whole weights are counts unless the variance is to be robust."""
    if given is not None:
        require_choice("variance", given, ("model", "robust"))
    with standard_settings():
        sampling = sampling_of(study, Settings(variance=given))
    if given == "model" and sampling.usual_variance == "robust":
        raise DataError(
            "Clusters, and weights that are not whole numbers, need the robust variance. Leave "
            "out variance."
        )
    kind = given or sampling.usual_variance
    label = describe(kind, sampling, is_estimated=False)
    has_few_clusters = bool(sampling.warnings(kind, 0))
    label += " (too few for it to be reliable)" * has_few_clusters
    if kind == "robust" and (study.case_weights != 1).any():
        label += ", sampling weights"
    squares = sampling.squares(len(study.table))
    return Variance(kind == "robust", sampling.cluster_count, has_few_clusters, label, squares)
