"""Which variance an estimator without a model takes, and what it says of it."""

from typing import Any, NamedTuple

from jaxsurv._data.messages import counted
from jaxsurv._engine.settings import require_choice
from jaxsurv._exceptions import DataError
from jaxsurv._nonparametric.groups import Grouped

_FEW_CLUSTERS = 10


class Variance(NamedTuple):
    """`label` is for the reader. It is `PLAIN` where there are no weights or clusters."""

    is_robust: bool
    clusters: int | None
    label: str

    @property
    def has_few_clusters(self) -> bool:
        return self.clusters is not None and self.clusters < _FEW_CLUSTERS


PLAIN = "model-based"


def choose_variance(grouped: Grouped, given: Any) -> Variance:
    """As in `fit`, whole weights are counts unless the variance is to be robust."""
    if given is not None:
        require_choice("variance", given, ("model", "robust"))
    study = grouped.study
    if given == "model" and grouped.is_robust:
        raise DataError(
            "Clusters, and weights that are not whole numbers, need the robust variance. Leave "
            "out variance."
        )
    is_robust = grouped.is_robust or given == "robust"
    clusters = None if study.cluster is None else int(study.cluster.max()) + 1
    parts = ["robust (sandwich)" if is_robust else PLAIN]
    if clusters is not None:
        doubt = " (too few for it to be reliable)" * (clusters < _FEW_CLUSTERS)
        parts.append(counted(clusters, "cluster") + doubt)
    if (study.case_weights != 1).any():
        parts.append(
            "sampling weights"
            if is_robust
            else "weights taken as counts (variance='robust' takes them as sampling weights)"
        )
    return Variance(is_robust, clusters, ", ".join(parts))
