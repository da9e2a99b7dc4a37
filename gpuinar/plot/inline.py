"""A plot as an image for a notebook's HTML."""

import io
import warnings
from collections.abc import Callable
from typing import Any

from gpuinar.plot.canvas import WIDE

_DOTS_AN_INCH = 130


def as_png(plot: Callable[..., Any], subject: Any, height: float = WIDE[1]) -> bytes | None:
    """``None`` without matplotlib. The figure is not pyplot's, so a notebook does not show it twice."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return None
    figure, image = Figure(figsize=(WIDE[0], height), layout="constrained"), io.BytesIO()
    (ax := figure.add_subplot()).spines[["top", "right"]].set_visible(False)
    with warnings.catch_warnings():
        # The text below the picture has any name that the font cannot show.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        plot(subject, ax=ax)
        figure.savefig(image, format="png", dpi=_DOTS_AN_INCH)
    return image.getvalue()
