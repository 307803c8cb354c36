"""What a release stored still opens. The files here were made from simulated stars. Add to them; change nothing."""

from pathlib import Path

import pytest

import catalogs
import indexer
import solver

HERE = Path(__file__).parent


def test_an_index_of_format_1_opens_and_solves():
    assert indexer.check(HERE / "index-1") == []
    sky = solver.Solver([HERE / "index-1"])
    assert [tier.stars_per_pattern for tier in sky.indices[0].tiers] == [3, 4, 5]
    result = sky.solve_image(solver.read_input(HERE / "field.csv", size=(1200, 1000)))
    assert (result.ra_deg, result.dec_deg, result.rotation_deg) == pytest.approx((45.01, 35.25, 30), abs=1e-4)
    assert (result.simulated, result.parity) == (True, -1)
    ids = {line.rpartition(",")[2] for line in (HERE / "field.csv").read_text().splitlines()[2:]}
    assert len(ids & set(sky.matched_stars(result)["id"])) == result.matches > 50


def test_every_pattern_of_format_1_is_still_found_by_its_code():
    from tests.solver.test_codes import canonical, patterns_near

    for tier in solver.open_index(HERE / "index-1").tiers:
        for pattern, vectors in enumerate(tier.vectors(tier.members())):
            assert pattern in patterns_near(tier, canonical(vectors)[0], 1e-4)


def test_an_ingested_catalog_of_format_1_still_builds(tmp_path):
    stored = solver.open_index(HERE / "index-1")
    index = indexer.build(stored.manifest["recipe"], tmp_path / "x", catalog=HERE / "catalog-1", report=False)
    assert index.simulated
    assert sorted(index.tiers[1].ids()) == sorted(stored.tiers[1].ids())


def test_an_ingested_catalog_that_names_its_input_has_the_same_stars():
    plain, keyed = (catalogs.read(HERE / name).sort_values("id") for name in ("catalog-1", "catalog-1-key"))
    assert len(keyed) == 300 and keyed.attrs == plain.attrs
    assert keyed.to_dict("list") == plain.to_dict("list")
