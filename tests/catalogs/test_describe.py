import numpy as np
import pytest

from catalogs.describing import describe
from catalogs.settings import CatalogSettings, Simulation
from catalogs.simulate import write_simulation


def test_footprint_density_and_depth_of_a_patch_across_ra_zero(tmp_path):
    box = {"box": {"ra": [358, 2], "dec": [-2, 2]}}
    rows = write_simulation(Simulation(region=box, plane_contrast=1), tmp_path / "patch")
    found = describe(CatalogSettings(path="patch"), tmp_path)
    assert (found.rows, found.simulated, found.warnings) == (rows, True, [])
    assert found.footprint.ra_deg == pytest.approx((358, 2), abs=0.02)
    assert found.footprint.area_deg2 == pytest.approx(16, rel=0.1)
    assert found.footprint.rows_per_deg2 == pytest.approx(3000, rel=0.1)
    assert 19 < found.depth.turnover <= found.depth.faintest <= 19.5
    assert "simulated stars" in str(found)


@pytest.mark.slow
def test_the_embedded_catalogs_motions_are_exposed():
    warnings = describe(CatalogSettings(survey="gaia-bright")).warnings
    assert [text.partition(",")[0] for text in warnings] == [f"{it} looks like a magnitude" for it in ("pmra", "pmdec")]


def test_what_would_stop_or_spoil_a_build_is_reported(written):
    chance = np.random.default_rng(0)
    rows = [
        f"{k % 95},{40 + k / 100},{k - 2},{chance.uniform(9, 15) if k % 4 else 0},,{chance.normal(20)},7"
        for k in range(100)
    ]
    found = describe(CatalogSettings(path=str(written("\n".join(["id,ra,dec,gmag,rmag,pmra,pmdec", *rows])))))
    assert {column.name: column.nulls for column in found.columns if column.nulls} == {"rmag": 100}
    expected = [
        "could be mag: gmag, rmag",
        "7 rows have an impossible",
        "gmag is exactly 0 in 25",
        "in 5 rows",
    ]
    assert len(found.warnings) == len(expected)  # a cluster's common motion is not among them
    assert all(part in text for part, text in zip(expected, found.warnings, strict=True))
