from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from catalogs import writing
from catalogs.base.errors import InputError
from catalogs.reading.scan import open_catalog
from catalogs.regions.region import Region
from catalogs.settings import CatalogSettings, Simulation
from catalogs.simulate import simulated_stars, write_simulation


def cone(ra, dec, radius_deg):
    return Region(cone={"ra": ra, "dec": dec, "radius_deg": radius_deg})


def rows(**settings):
    parts = [np.c_[it.ids, it.ra_deg, it.dec_deg, it.mag] for it in simulated_stars(Simulation(**settings))]
    return np.concatenate(parts)


@pytest.mark.parametrize(
    "region",
    [
        cone(0, 0, 9),
        cone(10, 90, 7),
        cone(200, -88, 6),
        Region(box={"ra": [350, 25], "dec": [-70, -40]}),
        Region(moc="2/5 150"),
    ],
)
def test_a_region_or_a_brighter_limit_is_an_exact_subset(region):
    sky = rows(limit_mag=9.5)
    inside, mag = region.contains(sky[:, 1], sky[:, 2]), sky[:, 3]
    np.testing.assert_array_equal(rows(limit_mag=9, region=region), sky[inside & (mag <= 9)])
    np.testing.assert_array_equal(rows(limit_mag=9.5, region=region, sky_limit_mag=5), sky[inside | (mag <= 5)])


def test_the_bright_sky_is_realistic_and_seeded():
    sky = rows(limit_mag=6)
    assert 4000 < len(sky) < 6000 and len(np.unique(sky[:, 0])) == len(sky)
    latitude = np.abs(SkyCoord(sky[:, 1], sky[:, 2], unit="deg").galactic.b.deg)
    assert (latitude < 10).sum() > 2 * (latitude > 55.7).sum()  # equal areas
    assert not np.isin(rows(limit_mag=6, seed=1)[:, 1], sky[:, 1]).any()


@pytest.mark.parametrize(("limit_mag", "per_deg2"), [(19.5, 3000), (22.2, 15_000)])
def test_density_at_the_galactic_pole(limit_mag, per_deg2):
    assert len(rows(limit_mag=limit_mag, region=cone(192.86, 27.13, 2))) == pytest.approx(
        4 * np.pi * per_deg2, rel=0.03
    )


@pytest.mark.parametrize("name", ["folder", "one.parquet"])
def test_a_written_simulation_is_marked_and_replaces_only_its_own_kind(tmp_path, scanned, name):
    simulation, out = Simulation(region=cone(215, 52.7, 0.3)), tmp_path / name
    write_simulation(Simulation(limit_mag=3), out)
    with pytest.raises(InputError, match=r"of another source or region.*force"):
        write_simulation(simulation, out)
    write_simulation(simulation.model_copy(update={"limit_mag": 15}), out, force=True)
    count = write_simulation(simulation, out)
    catalog = open_catalog(CatalogSettings(path=str(out), survey="usnob", band="red"), Path())
    assert catalog.simulated and catalog.estimated_rows == count
    np.testing.assert_array_equal(scanned(out)[0].ra_deg, rows(region=simulation.region)[:, 1])
    precious = out / "notes.txt" if out.is_dir() else out
    precious.write_text("mine")
    with pytest.raises(InputError, match="something other than an earlier simulated catalog"):
        write_simulation(simulation, out)
    assert precious.read_text() == "mine" and list(tmp_path.iterdir()) == [out]


def test_a_full_disk_leaves_the_earlier_catalog_whole(tmp_path, scanned, monkeypatch):
    count = write_simulation(Simulation(limit_mag=3), tmp_path / "sky")

    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(writing.pq.ParquetWriter, "write_table", full)
    with pytest.raises(InputError, match="No space left"):
        write_simulation(Simulation(limit_mag=4), tmp_path / "sky")
    assert len(scanned(tmp_path)[0]) == count and len(list(tmp_path.iterdir())) == 1


def test_too_many_stars_are_refused_at_once(tmp_path):
    with pytest.raises(InputError, match="past the limit"):
        write_simulation(Simulation(limit_mag=28), tmp_path / "sky")
