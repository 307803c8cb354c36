"""Save a figure where a user asks for it."""

from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from catalogs.base.files import replacing
from catalogs.base.publishing import writing_to
from indexer.drawing.canvas import house_style

_FORMATS = (".png", ".svg", ".pdf")
_REMEDY = "give a folder or a .png file"


def figure_path(out: Path, name: str) -> Path:
    """The file that `out` asks for: itself if it names a picture, or else `name` in that folder, which is made."""
    path = out if out.suffix.lower() in _FORMATS else out / name
    with writing_to(path, _REMEDY):
        path.parent.mkdir(parents=True, exist_ok=True)
    return path


def save_figure(draw: Callable[[], Figure], path: Path) -> Path:
    with house_style(), writing_to(path, _REMEDY), replacing(path) as scratch:
        draw().savefig(scratch, facecolor="white")
    return path
