"""A report's figures, as images inside the page."""

import base64
import math
from collections.abc import Mapping
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from gdcdist.plots import _common

_DPI = 100


def embedded(figure: Figure) -> str:
    """With few colours, the image is a third of the size."""
    figure.set_dpi(_DPI)
    (canvas := FigureCanvasAgg(figure)).draw()  # type: ignore[no-untyped-call]
    image, data = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"), BytesIO()  # type: ignore[no-untyped-call]
    image.quantize(128, Image.Quantize.FASTOCTREE).save(data, "png")
    return f"data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}"


def locus_axes(has_genes: bool) -> tuple[Figure, Axes, Axes]:
    """At fixed places, since finding a layout would take longer than the drawing."""
    figure, bottom = Figure((10, 3.5), _DPI), 0.32 if has_genes else 0.14
    return (
        figure,
        figure.add_axes((0.08, bottom, 0.58, 0.97 - bottom)),
        figure.add_axes((0.76, 0.14, 0.23, 0.83)),
    )


def components(notes: Mapping[str, Any]) -> str:
    """A grid of counts stands for the samples, whose own places are individual data."""
    figure = Figure((10, 3.2), _DPI, layout="constrained")
    scree, plane = figure.subplots(1, 2)
    values, counts = notes["eigenvalues"], np.array(notes["density"])
    scree.bar(np.arange(len(values)) + 1, values, color=_common.BLUE)
    scree.set(xlabel="Component", ylabel="Eigenvalue")
    scree.xaxis.set_major_locator(MaxNLocator(integer=True))
    grid = np.ma.masked_equal(counts.reshape(math.isqrt(len(counts)), -1).T, 0)
    mesh = plane.pcolormesh(grid, norm=LogNorm(1, max(counts.max(), 10)), cmap="Blues")
    figure.colorbar(mesh, ax=plane, label="Samples")
    plane.set(xlabel="PC1", ylabel=f"PC{min(len(values), 2)}", xticks=[], yticks=[])
    for ax in (scree, plane):
        _common.finish(ax, "")
    return embedded(figure)
