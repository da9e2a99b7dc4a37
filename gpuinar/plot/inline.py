"""A plot as an image for a notebook's HTML."""

import io
import warnings
from collections.abc import Callable
from typing import Any

from gpuinar.plot.canvas import WIDE

_DOTS_AN_INCH = 130


def as_png(plot: Callable[..., Any], subject: Any, panels: int = 1) -> bytes | None:
    """``None`` without matplotlib. The figure is not pyplot's, so a notebook does not show it twice."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return None
    figure, image = Figure(figsize=(WIDE[0], WIDE[1] + 2 * (panels - 1)), layout="constrained"), io.BytesIO()
    for ax in (axes := figure.subplots(panels, squeeze=False)[:, 0]):
        ax.spines[["top", "right"]].set_visible(False)
    with warnings.catch_warnings():
        # The text below the picture has any name that the font cannot show.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        plot(subject, ax=axes if panels > 1 else axes[0])
        figure.savefig(image, format="png", dpi=_DOTS_AN_INCH)
    return image.getvalue()
