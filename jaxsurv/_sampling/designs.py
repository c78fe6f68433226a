"""The sampling design of a study."""

import jax

from jaxsurv._data.study import Study
from jaxsurv._engine.sampling import SamplingDesign
from jaxsurv._engine.settings import Settings
from jaxsurv._runtime.padding import pad_with_zeros, padded_length
from jaxsurv._sampling.random_sample import RandomSample
from jaxsurv._sampling.two_phase import TwoPhaseSample


def sampling_of(study: Study, settings: Settings) -> SamplingDesign:
    """As in R: whole weights are counts, and other weights or clusters call for a sandwich."""
    weights, length = study.case_weights, padded_length(len(study.table))
    are_ones = study.weights is None or bool((weights == 1).all())
    is_plain = study.cluster is None and study.has_whole_weights
    sample = RandomSample(
        jax.device_put(pad_with_zeros(weights, length)),
        None if study.cluster is None else pad_with_zeros(study.cluster, length),
        is_plain and settings.variance != "robust" and not are_ones,
        is_plain,
    )
    return sample if study.selection is None else TwoPhaseSample.of(study.selection, sample)
