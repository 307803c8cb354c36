"""Simulated stars that move between the catalog's date and the picture's."""

import numpy as np
import pytest

import indexer
import solver
from catalogs.sky.sphere import ARCSEC, separation_rad
from solver.inputs.dates import epoch_from_cards
from tests.exposures import CATALOG_EPOCH, EPOCH, acs, exposure, miss_px, positions_at, source_lists, source_rows
from tests.skies import write_stars


def built(folder, stars, **curate):
    recipe = {
        "name": "moving",
        "catalog": {"survey": "gaia", "band": "g", "path": str(write_stars(folder.with_suffix(".parquet"), stars))},
        "curate": curate,
        "ladder": {"diameter_arcmin": [1.4, 4]},
    }
    return indexer.build(recipe, folder, report=False)


def lists_at(sky, epoch):
    rng = np.random.default_rng(2)
    shot = exposure(acs(), sky.stars, (50, 200), rng, epoch=epoch)
    return shot, source_lists(shot.claimed, source_rows(shot, 100, rng))


def test_an_index_gives_its_stars_at_any_date(sparse):
    for tier in sparse.solver.tiers:
        rows = tier.ids() - sparse.stars["id"][0]
        assert (tier.has_motions, tier.epoch) == (True, CATALOG_EPOCH)
        for epoch in (1994.0, 2030.0):
            misses = separation_rad(tier.vectors(epoch=epoch), positions_at(sparse.stars, epoch)[rows])
            assert misses.max() < 0.001 * ARCSEC


def test_a_star_without_a_motion_stays(sparse, tmp_path):
    stars = sparse.stars | {"pmra": np.where(sparse.stars["id"] % 2, sparse.stars["pmra"], np.nan)}
    tier = built(tmp_path / "index", stars, keep_motions=True).tiers[0]
    assert np.array_equal(separation_rad(tier.vectors(epoch=1990), tier.vectors()) > 1e-11, tier.ids() % 2 == 1)


def test_motions_add_to_an_index_and_change_nothing_in_it(sparse, tmp_path):
    plain, moving = (built(tmp_path / str(keep), sparse.stars, keep_motions=keep) for keep in (False, True))
    for old, new in zip(plain.tiers, moving.tiers, strict=True):
        assert new.arrays.keys() - old.arrays.keys() == {"motions"}
        assert all(np.array_equal(array, new.arrays[name]) for name, array in old.arrays.items())
    assert moving.manifest["format_version"] == 1


def test_stars_are_moved_to_the_date_in_the_header(rich):
    shot, lists = lists_at(rich, EPOCH)
    for result, chip in zip(rich.solver.solve_exposure(lists), shot.true, strict=True):
        assert result.epoch == pytest.approx(EPOCH, abs=0.01)
        assert result.rms_arcsec < 0.005 and not result.notices
        assert miss_px(result.wcs, chip) < 0.1


def test_a_given_epoch_overrides_the_header(rich):
    _, lists = lists_at(rich, 2031.5)
    result = rich.solver.solve_exposure(lists, epoch=2031.5)[0]
    assert result.epoch == 2031.5 and result.rms_arcsec < 0.005


def test_a_picture_without_a_date_is_warned_of(rich):
    _, lists = lists_at(rich, CATALOG_EPOCH)
    del lists[0].header["DATE-OBS"]
    assert "the picture has no date" in rich.solver.solve_image(lists[0]).notices[0]


@pytest.mark.parametrize(("epoch", "warned"), [(EPOCH, True), (CATALOG_EPOCH + 1, False)])
def test_an_index_without_motions_warns_far_from_its_date(rich, tmp_path, epoch, warned):
    shot, lists = lists_at(rich, epoch)
    result = solver.Solver([built(tmp_path / "index", rich.stars, keep_motions=False)]).solve_exposure(
        lists, epoch=epoch
    )[0]
    assert miss_px(result.wcs, shot.true[0]) < 2
    assert any("keep_motions" in text for text in result.notices) == warned


@pytest.mark.parametrize(
    ("cards", "year"),
    [
        ({"DATE-OBS": "2005-03-07"}, 2005.18),
        ({"DATE-OBS": "2022-07-02T12:00:00.5"}, 2022.5),
        ({"DATE-OBS": "07/03/95"}, 1995.18),
        ({"EXPSTART": 53436.3, "DATE-OBS": "1999-01-01"}, 2005.18),
        ({"MJD-OBS": 0.0, "JD": 2451545.0}, 2000.0),
        ({"DATE-OBS": "07/03/05"}, None),
        ({"DATE-OBS": "2005-13-45"}, None),
        ({"DATE": "2020-01-01"}, None),
        ({"MJD-OBS": 1e30}, None),
    ],
)
def test_the_date_is_read_from_the_cards(cards, year):
    assert epoch_from_cards(cards) == (year and pytest.approx(year, abs=0.005))
