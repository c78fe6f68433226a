"""Array primitives behind jaxsurv. Plain `lax`, so they run on a CPU or a GPU."""

from jaxsurv_kernels._dense import order_probabilities, rank_weights
from jaxsurv_kernels._layout import risk_sets
from jaxsurv_kernels._risk_sets import RiskSets
from jaxsurv_kernels._true_times import NormalTimes, TrueTimes, UniformTimes
from jaxsurv_kernels._weighted_risk_sets import WeightedRiskSets, weighted_risk_sets

__all__ = [
    "NormalTimes",
    "RiskSets",
    "TrueTimes",
    "UniformTimes",
    "WeightedRiskSets",
    "order_probabilities",
    "rank_weights",
    "risk_sets",
    "weighted_risk_sets",
]
