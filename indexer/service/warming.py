"""Load or compile what a solve needs, so that the first client does not wait for it."""

import importlib
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from indexer.demo import render_demo
from solver.detect import rankings
from solver.inputs import Picture, picture_from_array, read_input
from solver.solver import Solver

# A solve imports these only when a file needs them.
_MODULES = ("astropy.wcs", "PIL.JpegImagePlugin", "solver.search.pointing", "solver.fit.calibrated")
_CORNER_PX = 256
_TIMEOUT_S = 2.0


def warm(solver: Solver, folder: Path) -> None:
    """Solve a simulated picture of an index's own stars, and then take the paths of harder pictures."""
    for module in _MODULES:
        importlib.import_module(module)
    index = next(index for index in solver.indices if any(tier.patterns for tier in index.tiers))
    with TemporaryDirectory(dir=folder) as scratch:
        render_demo(index, path := Path(scratch) / "simulated.png")
        picture = read_input(path)
    assert isinstance(picture, Picture)
    result = solver.solve_image(picture, timeout_s=_TIMEOUT_S)
    list(rankings(picture_from_array(picture.pixels[:_CORNER_PX, :_CORNER_PX])))
    # A lens bends the positions, so that the fit needs its distortion.
    offsets = result.sources_xy - np.array([picture.width, picture.height]) / 2
    bent = result.sources_xy + offsets * (offsets**2).sum(axis=1, keepdims=True) / (20 * picture.width**2)
    solver.solve(bent, picture.width, picture.height, timeout_s=_TIMEOUT_S)
