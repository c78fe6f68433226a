"""Figures to draw on, and files to save them in."""

import functools
import io
import re
from pathlib import Path
from typing import Any

from jaxsurv._data.files.output import write_atomically
from jaxsurv._exceptions import DataError

# Okabe and Ito's colours, which people with colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff")
NAIVE = "#777777"


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def literal(text: Any) -> str:
    """Users' text as it is: matplotlib reads $...$ as mathematics, and hides a leading _."""
    shown = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(text)).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def new_figure(width: float, height: float) -> Any:
    """A figure that needs no screen, and that pyplot does not hold on to."""
    return _figure_type()(figsize=(width, height), layout="constrained")


def axes_or_new(axes: Any, width: float = 6.4, height: float = 4.2) -> Any:
    """The user's axes, or those of a new figure."""
    if axes is not None and not hasattr(axes, "errorbar"):
        raise DataError(f"axes must be one of matplotlib's Axes, not {type(axes).__name__}.")
    return tidy(new_figure(width, height).subplots()) if axes is None else axes


def tidy(axes: Any) -> Any:
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def check_picture(path: Path | None) -> None:
    """Refuse, before any long work, a picture that could not be saved."""
    if path is not None:
        _figure_type()
        if path.suffix.lower() not in _PICTURES:
            raise DataError(f"The picture {str(path)!r} must end in {', '.join(_PICTURES)}.")


def save_picture(figure: Any, path: Path) -> None:
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=150)
    write_atomically(path, content.getvalue())


@functools.cache
def _figure_type() -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise DataError("Plots need matplotlib: install jaxsurv[plots].") from None

    class NotebookFigure(Figure):
        """A notebook shows a plain figure only once pyplot has been used."""

        def _repr_png_(self) -> bytes:
            content = io.BytesIO()
            self.savefig(content, format="png")
            return content.getvalue()

    return NotebookFigure
