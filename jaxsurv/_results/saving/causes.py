"""The fits of every cause in one file: the first as any saved fit, and the rest beside it."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsurv._engine.partial_likelihood.joint_hazards import JointHazards
from jaxsurv._results.model import FittedModel
from jaxsurv._results.saving.baselines import block_ends, require_shapes
from jaxsurv._results.saving.fits import TypeOf, describe_both, restore_both, save_fit
from jaxsurv._results.saving.values import decode, encode


def save_causes(
    fits: Mapping[Any, FittedModel],
    hazards: tuple[Any, Any],
    path: str | os.PathLike[str],
    exact: bool,
) -> None:
    """`hazards` are the corrected and any naive `JointHazards`, by stratum."""
    first, *others = fits.values()
    strata, is_private = range(len(first._predictor.strata_labels)), not exact and first._source

    def describe(by_stratum: Any) -> Any:
        joints = (by_stratum[stratum] for stratum in strata)
        return [(_thinned(joint) if is_private else joint)._asdict() for joint in joints]

    causes = {
        "labels": encode(list(fits)),
        "hazards": encode([each and describe(each) for each in hazards]),
        "others": [describe_both(fit, exact) for fit in others],
    }
    save_fit(first, path, exact, causes=causes)


def restore_causes(stored: Mapping[str, Any], function: Any, type_of: TypeOf) -> tuple[Any, ...]:
    """The fits by cause, and their two kinds of hazards."""
    causes = stored["causes"]
    fits = [
        restore_both({**stored, **own}, function, type_of) for own in (stored, *causes["others"])
    ]

    def restore(joint: Mapping[str, Any]) -> JointHazards:
        size = len(fits[0].coef) + len(joint["knots"])
        require_shapes(joint, (len(fits), len(joint["times"])), "steps", "gross")
        require_shapes(joint, (len(fits), size) * 2, "covariance")
        return JointHazards(**joint)

    hazards = (each and [*map(restore, each)] for each in decode(causes["hazards"]))
    return dict(zip(decode(causes["labels"]), fits, strict=True)), *hazards


def _thinned(joint: JointHazards) -> JointHazards:
    """With ten deaths or more between knots, so that their covariance shows no single row."""
    kept = block_ends(joint.deaths)
    places = np.append(np.arange(joint.width), joint.width + kept)
    covariance = joint.covariance[:, places][..., places]
    return joint._replace(knots=joint.knots[kept], deaths=joint.deaths[kept], covariance=covariance)
