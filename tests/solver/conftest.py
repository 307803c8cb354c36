from typing import NamedTuple

import pytest

import indexer
import solver
from tests import exposures
from tests.skies import write_stars


class Sky(NamedTuple):
    """Simulated stars with motions, the folder of their index, and its solver."""

    stars: dict
    index: object
    solver: solver.Solver


def _sky(folders, per_arcmin2):
    folder = folders.mktemp("sky")
    stars = exposures.sparse_sky(per_arcmin2)
    catalog = write_stars(folder / "stars.parquet", stars)
    index = indexer.build("hst_gaia", folder / "index", catalog=catalog, report=False)
    return Sky(stars, index.path, solver.Solver([index]))


@pytest.fixture(scope="session")
def sparse(tmp_path_factory):
    """About 8 stars in a frame of ACS."""
    return _sky(tmp_path_factory, 0.7)


@pytest.fixture(scope="session")
def rich(tmp_path_factory):
    """About 70."""
    return _sky(tmp_path_factory, 6)
