"""Read a curve that falls somewhere between each row's `earliest` and its `time`.

The data do not say where. So the estimate falls in a straight line, and the limits hold wherever
it falls: the lower one at the start, and the upper one at the end.
"""

import numpy as np
import pandas as pd


def within_steps(curve: pd.DataFrame, times: np.ndarray, before: pd.DataFrame) -> pd.DataFrame:
    """The values at `times`, from those `before` any step that is under way."""
    step = curve.iloc[np.searchsorted(curve["time"], times, "right").clip(max=len(curve) - 1)]
    is_inside = ((step["earliest"] < times) & (times < step["time"])).to_numpy()
    step, result = step[is_inside], before.copy()
    share = (times[is_inside] - step["earliest"]) / (step["time"] - step["earliest"])
    result[is_inside] = _part_way(before[is_inside], step, share.to_numpy())
    return result


def outline(curve: pd.DataFrame, before: pd.DataFrame) -> pd.DataFrame:
    """Corners to join with straight lines. `before` has the values that precede each row's."""
    corners = [
        before.assign(time=curve["earliest"].to_numpy()),
        _part_way(before, curve, 0.0).assign(time=curve["earliest"].to_numpy()),
        _part_way(before, curve, 1.0).assign(time=curve["time"].to_numpy()),
        curve.reset_index(drop=True)[[*before, "time"]],
    ]
    return pd.concat(corners).sort_index(kind="stable")


def _part_way(before: pd.DataFrame, after: pd.DataFrame, share: np.ndarray | float) -> pd.DataFrame:
    survival = (1 - share) * before["survival"].to_numpy() + share * after["survival"].to_numpy()
    lower = np.where(after["survival"] == 0, 0.0, after["survival_lower"])
    with np.errstate(divide="ignore"):
        hazard, highest = -np.log([survival, lower])
    return before.assign(
        survival=survival,
        survival_se=np.nan,
        survival_lower=lower,
        cumulative_hazard=hazard,
        cumulative_hazard_se=np.nan,
        cumulative_hazard_upper=highest,
    )
