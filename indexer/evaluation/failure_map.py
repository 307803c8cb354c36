"""A sky map of an evaluation's failures."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from catalogs.sky.sphere import unit_vectors
from indexer.derived import index_key
from indexer.drawing.canvas import DPI, box_in
from indexer.drawing.files import FigureFile, figure_path
from indexer.drawing.sky_axes import add_sky_axes
from indexer.drawing.views import views_of
from indexer.evaluation.causes import CAUSES
from indexer.evaluation.outcomes import Evaluation
from solver.opening import open_index

_MARKERS = dict(zip(CAUSES, "osD^v<>PpdhX", strict=True))  # so that the map reads without colour
# In inches.
_SKY_WIDTH = 8.0
_PATCH_WIDTH = 4.5
_MARGIN = 1.0
_LEGEND_LINE = 0.2


def map_files(indices: Sequence[Path], out: Path, force: bool) -> list[FigureFile]:
    """Where the map of each index goes. Raises `InputError` if one cannot be written."""
    path = figure_path(out, "failures.png")
    paths = [path.with_stem(f"{path.stem}-{at}") for at in range(1, len(indices) + 1)] if indices[1:] else [path]
    keys = [index_key(open_index(index).manifest) for index in indices]
    return [FigureFile(path, key, force) for path, key in zip(paths, keys, strict=True)]


def _figure(evaluation: Evaluation) -> Figure:
    centres = unit_vectors(*np.transpose([(it.ra_deg, it.dec_deg) for it in evaluation.outcomes]))
    causes = np.array([outcome.cause or "" for outcome in evaluation.outcomes])
    views = views_of(centres, pad_rad=math.radians(max(evaluation.fov_deg)) / 2)
    width = _SKY_WIDTH if views[0].whole_sky else _PATCH_WIDTH
    heights = [width * view.half_height / view.half_width for view in views]
    bottom = _MARGIN + _LEGEND_LINE * len(evaluation.causes)
    size = (max(len(views) * (width + _MARGIN), _SKY_WIDTH) + _MARGIN, bottom + max(heights) + _MARGIN)
    figure = Figure(size, DPI)
    for at, (view, height) in enumerate(zip(views, heights, strict=True)):
        left = (size[0] + _MARGIN) / 2 + (at - len(views) / 2) * (width + _MARGIN)
        axes = add_sky_axes(figure, box_in(figure, left, bottom, width, height), view)
        x, y = view.project(centres).T
        axes.scatter(x[causes == ""], y[causes == ""], 6, "0.7", linewidths=0, label=f"solved ({evaluation.solved:,})")
        for rank, (cause, count) in enumerate(evaluation.causes.items()):
            colour = "black" if cause == "wrong" else f"C{(rank + 3) % 10}"  # the commonest is red
            label = f"{CAUSES[cause]} ({count:,})"
            axes.scatter(x[causes == cause], y[causes == cause], 22, colour, marker=_MARKERS[cause], lw=0, label=label)
    stars = " (simulated stars)" if evaluation.simulated_stars else ""
    figure.suptitle(f"{evaluation.index}{stars}\n{evaluation.headline}", fontsize=10)
    figure.legend(handles=list(axes.collections), loc="lower center", fontsize=9)
    return figure


def draw_failures(evaluation: Evaluation, file: FigureFile) -> Path:
    """Mark the centre of every field, failures by their cause. Returns the file written."""
    return file.save(lambda: _figure(evaluation))
