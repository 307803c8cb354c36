from typing import NamedTuple

import numpy as np
import pytest
from astropy.wcs import WCS

from tests.service.clients import KEY, LineFeedClient, encoded, serving
from tests.skies import camera, field, starry_picture


class Scene(NamedTuple):
    """A simulated picture of real stars."""

    truth: WCS
    xy: np.ndarray
    pixels: np.ndarray
    png: bytes
    csv: bytes


@pytest.fixture(scope="session", autouse=True)
def _no_proxy():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "127.0.0.1,localhost")
        yield


@pytest.fixture(scope="session")
def scene(gaia_stars):
    truth = camera(83.0, -2.0, 120.0, 600, 400, rotation_deg=25, parity=-1)
    xy = field(gaia_stars, truth, most=120)
    pixels = starry_picture(xy, 600, 400)
    table = "x,y\n" + "".join(f"{x:.3f},{y:.3f}\n" for x, y in xy + 1)
    return Scene(truth, xy, pixels, encoded(pixels, "PNG"), table.encode())


@pytest.fixture(scope="session")
def site(gaia_solver, tmp_path_factory):
    with serving(gaia_solver, tmp_path_factory.mktemp("open"), upload_bytes=10**6, pixels=10**6) as site:
        yield site


@pytest.fixture(scope="session")
def keyed_site(gaia_solver, tmp_path_factory):
    with serving(gaia_solver, tmp_path_factory.mktemp("keyed"), KEY) as site:
        yield site


@pytest.fixture(scope="session")
def client(site):
    return LineFeedClient(site.url)
