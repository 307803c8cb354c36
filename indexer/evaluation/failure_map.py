"""A sky map of an evaluation's failures."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from catalogs.base.errors import InputError
from catalogs.base.files import replacing
from catalogs.sky.sphere import ra_dec_deg, separation_rad, tangent_frame, to_tangent_plane, unit_vectors
from indexer.evaluation.causes import CAUSES
from indexer.evaluation.outcomes import Evaluation

_FORMATS = (".png", ".svg", ".pdf")
_WIDEST_PATCH_RAD = math.radians(40)
_MARKERS = "osD^v<>PpdhX"  # one for each cause, so that the map reads without colour


def map_path(out: Path) -> Path:
    """The file that `out` asks for: itself if it names a picture, or else one in that folder, which is made."""
    path = out if out.suffix.lower() in _FORMATS else out / "failures.png"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}); give a folder or a .png file") from None
    return path


def _sky_axes(figure: Figure, ra_deg: np.ndarray, dec_deg: np.ndarray) -> tuple[Axes, np.ndarray]:
    """Axes with east on the left that suit these positions, and the positions in them."""
    vectors = unit_vectors(ra_deg, dec_deg)
    ra, dec = map(float, ra_dec_deg(vectors.mean(axis=0)))
    radius = separation_rad(vectors, unit_vectors(ra, dec)).max()
    if radius > _WIDEST_PATCH_RAD:
        axes = figure.add_subplot(projection="hammer")
        hours = np.arange(60, 360, 60)
        axes.set_xticks(np.radians(180 - hours), [f"{angle}°" for angle in hours])
        return axes, np.radians(np.column_stack([180 - ra_deg, dec_deg]))
    unit, per_degree = ("degrees", 1) if radius > math.radians(1) else ("arcmin", 60)
    axes = figure.add_subplot(xlabel=f"{unit} east of RA {ra:.4f}°", ylabel=f"{unit} north of Dec {dec:+.4f}°")
    axes.set_aspect("equal")
    axes.invert_xaxis()
    return axes, np.degrees(to_tangent_plane(vectors, tangent_frame(ra, dec))) * per_degree


def draw_failures(evaluation: Evaluation, out: Path) -> Path:
    """Mark the centre of every field, failures by their cause. Returns the file written."""
    path, figure = map_path(out), Figure(figsize=(10, 6.5), layout="constrained")
    axes, points = _sky_axes(figure, *np.array([(it.ra_deg, it.dec_deg) for it in evaluation.outcomes]).T)
    causes = np.array([outcome.cause or "" for outcome in evaluation.outcomes])
    axes.grid(alpha=0.3)
    x, y = points[causes == ""].T
    axes.scatter(x, y, s=6, color="0.7", linewidths=0, label=f"solved ({evaluation.solved:,})")
    for rank, (cause, count) in enumerate(evaluation.causes.items()):
        colour, marker = "black" if cause == "wrong" else f"C{(rank + 3) % 10}", _MARKERS[list(CAUSES).index(cause)]
        label = f"{CAUSES[cause]} ({count:,})"
        x, y = points[causes == cause].T
        axes.scatter(x, y, s=22, color=colour, marker=marker, linewidths=0, label=label)
    stars = " (simulated stars)" if evaluation.simulated_stars else ""
    figure.suptitle(f"{evaluation.index}{stars}\n{evaluation.headline}", fontsize=10, parse_math=False)
    figure.legend(loc="outside lower center", frameon=False, fontsize=9)
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=130)
    return path
