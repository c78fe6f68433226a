"""Pictures of a bias analysis."""

from typing import Any

import numpy as np

from jaxsurv._exceptions import DataError
from jaxsurv._results.bias.table import BiasTable
from jaxsurv._results.plots.canvas import NAIVE, axes_or_new, colour, literal


def plot_grid(grid: BiasTable, term: str, axes: Any) -> Any:
    table = _of_term(grid, term)
    varied = [name for name, values in grid._values.items() if values.nunique() > 1]
    if len(varied) not in (1, 2):
        raise DataError(f"A plot needs a grid over one or two parameters, not {len(varied)}.")
    axes = axes_or_new(axes)
    (_curve if len(varied) == 1 else _contours)(axes, grid, table, varied, _label(grid, term))
    axes.set_xlabel(literal(varied[0]))
    axes.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, fontsize="small")
    return axes.figure


def plot_draws(draws: BiasTable, term: str, axes: Any) -> Any:
    table, axes = _of_term(draws, term).dropna(subset="coef"), axes_or_new(axes)
    # The rare wild draws of a nearly useless reading would squeeze the rest into one bar.
    lowest, highest = table["total"].quantile([0.001, 0.995])
    edges = np.linspace(lowest, highest, 41)
    for index, (name, text) in enumerate([("total", "with sampling"), ("coef", "error alone")]):
        shares = np.histogram(table[name], edges)[0] / len(table)
        axes.stairs(shares, _scaled(draws, edges), color=colour(index), label=text)
    axes.axvline(_scaled(draws, draws._coef[term]), color=NAIVE, linewidth=0.8, label="as stated")
    axes.set(xlabel=_label(draws, term), ylabel="share of draws")
    axes.legend(frameon=False)
    return axes.figure


def _curve(axes: Any, grid: BiasTable, table: Any, varied: list[str], label: str) -> None:
    table = table.sort_values(varied)
    values = table[varied[0]]
    coef, lower, upper = (_scaled(grid, table[name]) for name in ("coef", "lower", "upper"))
    axes.plot(values, coef, color=colour(0), label="estimate")
    band = f"{100 * grid._level:g}% interval"
    axes.fill_between(values, lower, upper, color=colour(0), alpha=0.2, linewidth=0, label=band)
    axes.axhline(_scaled(grid, 0.0), color="0.6", linewidth=0.8, zorder=0)
    axes.axvline(grid._stated[varied[0]], color=NAIVE, linestyle=":", label="as stated")
    axes.set_ylabel(label)


def _contours(axes: Any, grid: BiasTable, table: Any, varied: list[str], label: str) -> None:
    from matplotlib.ticker import MaxNLocator

    wide = table.assign(null=np.maximum(table["lower"], -table["upper"]))
    wide = wide.pivot(index=varied[1], columns=varied[0], values=["coef", "null"])
    across, up, coef = wide["coef"].columns, wide.index, _scaled(grid, wide["coef"].to_numpy())
    # Estimates soar at the edge of what is feasible; they share the end colours.
    levels = MaxNLocator(10).tick_values(*np.nanquantile(coef, [0.02, 0.95]))
    filled = axes.contourf(across, up, coef, levels, extend="both", cmap="viridis")
    axes.figure.colorbar(filled, ax=axes, label=label)
    if (wide["null"].to_numpy() <= 0).any():
        axes.contourf(across, up, wide["null"], [-np.inf, 0], colors="none", hatches=["//"])
        axes.fill([], [], fill=False, hatch="//", label="interval includes no effect")
    if np.isnan(coef).any():
        axes.set_facecolor("0.88")
        axes.fill([], [], color="0.88", label="infeasible, or no estimate")
    axes.plot(*grid._stated[varied], "o", color="white", mec="black", label="as stated")
    axes.set(xlim=across[[0, -1]], ylim=up[[0, -1]], ylabel=literal(varied[1]))


def _of_term(analysis: BiasTable, term: str) -> Any:
    table = analysis.table.query("term == @term")
    if table["coef"].isna().all():
        raise DataError("No point has an estimate, so there is nothing to plot.")
    return table


def _scaled(analysis: BiasTable, coef: Any) -> Any:
    return np.exp(np.clip(coef, -200, 200)) if analysis._is_ratio else coef


def _label(analysis: BiasTable, term: str) -> str:
    return f"{'hazard ratio' if analysis._is_ratio else 'coefficient'} of {literal(term)}"
