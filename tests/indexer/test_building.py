"""What a recipe promises, checked with healpy and brute force."""

import itertools
from collections import Counter

import healpy
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree

import indexer
from catalogs.runs import in_sky_order, plan_buckets, read_bucket, runs_in_nodes, write_run
from catalogs.sky.keys import keys_of_positions, vectors_of_keys
from catalogs.sky.sphere import ARCMIN, ARCSEC, normalised, ra_dec_deg, separation_rad, unit_vectors
from catalogs.stars import Stars
from indexer.building.in_memory import build_in_memory
from tests.skies import random_stars, write_stars

CUBE_CORNER = (45.0, 35.264)


def built(folder, stars, tier, **recipe):
    catalog = {"path": str(write_stars(folder / "stars.parquet", stars)), "units": {"ra": "deg"}}
    recipe = {"name": "x", "catalog": catalog, "tiers": [tier], "curate": {"merge_radius_arcsec": 0}} | recipe
    return indexer.build(recipe, folder / "index", report=False)


def rows_of(tier):
    return tier.ids() - 10**12


@settings(max_examples=12)
@given(st.floats(0, 360), st.floats(-90, 90), st.integers(20, 60_000), st.sampled_from([3, 4, 5]), st.integers(2, 12))
@example(0, 90, 880, 4, 10)
@example(0, -90, 56_320, 4, 10)
@example(0, 0, 623, 3, 5)
@example(*CUBE_CORNER, 880, 5, 10)
@example(0, 41.81, 7040, 4, 10)
@example(0, 0, 3, 4, 10)
def test_the_recipes_promises(tmp_path_factory, ra, dec, nside, size, keep):
    low = 3520 / nside
    stars = random_stars(5000, ra, dec, min(9 * low / 60, 180))
    stars["mag"] = stars["mag"].round(1)  # ties are common in real catalogs
    settings = {"nside": nside, "diameter_arcmin": [low, 1.4 * low], "stars_per_cell": keep, "stars_per_pattern": size}
    tier = built(tmp_path_factory.mktemp("promises"), stars, settings | {"passes": 6, "max_reuse": 3}).tiers[0]

    # An index rounds positions to 0.3 mas, which can carry a star across the edge of a fine cell.
    cells = healpy.vec2pix(nside, *vectors_of_keys(keys_of_positions(stars["ra"], stars["dec"])).T)
    for cell in np.unique(cells):
        kept = np.sort(stars["mag"][rows_of(tier)][cells[rows_of(tier)] == cell])
        assert kept.tolist() == np.sort(stars["mag"][cells == cell])[:keep].tolist()

    members = tier.members()
    a, b, *others = np.moveaxis(tier.vectors(members), 1, 0)
    diameters, middles = separation_rad(a, b), normalised(a + b)
    assert low * (1 - 1e-9) <= diameters.min() / ARCMIN <= diameters.max() / ARCMIN <= 1.4 * low * (1 + 1e-9)
    assert all((separation_rad(other, middles) <= diameters / 2 * (1 + 1e-9)).all() for other in others)
    assert len({frozenset(row) for row in members.tolist() if len(set(row)) == size}) == tier.patterns

    per_cell = Counter(healpy.vec2pix(nside, *middles.T).tolist())
    assert max(per_cell.values()) <= 6
    assert max(tier.entry["patterns_per_pass"]) <= len(per_cell)
    assert sum(tier.entry["patterns_per_pass"] + tier.entry["patterns_per_relaxed_pass"]) == tier.patterns


@pytest.mark.parametrize(("ra", "dec", "on_a_border"), [(10, 10, False), (*CUBE_CORNER, True)])
def test_reuse_is_capped_and_any_excess_at_a_border_is_reported(tmp_path, ra, dec, on_a_border):
    tier = {"diameter_arcmin": [4, 5.6], "max_reuse": 4, "relaxed_reuse": 4}
    tier = built(tmp_path, random_stars(6000, ra, dec, 0.6), tier).tiers[0]
    uses = np.bincount(tier.members().ravel())
    assert len(np.unique(np.sort(tier.members()[:, :2]), axis=0)) == tier.patterns  # no pair AB serves twice
    assert tier.entry["stars_over_cap_at_borders"] == (uses > 4).sum()
    assert tier.entry["most_uses_before_relaxing"] == uses.max()
    assert (uses > 4).mean() < 0.1 if on_a_border else uses.max() == 4


def test_relaxing_fills_short_cells_up_to_its_own_cap(tmp_path):
    stars, tier = random_stars(900, 10, 10, 0.6), {"diameter_arcmin": [4, 5.6], "max_reuse": 4}
    strict = built(tmp_path, stars, tier | {"relaxed_reuse": 4}).tiers[0].patterns
    relaxed = built(tmp_path, stars, tier | {"relaxed_reuse": 11}).tiers[0]
    assert sum(relaxed.entry["patterns_per_pass"]) == strict < relaxed.patterns / 1.5
    assert np.bincount(relaxed.members().ravel()).max() == 11


@pytest.mark.slow
@pytest.mark.parametrize(("ra", "dec", "nside"), [(0, 90, 880), (*CUBE_CORNER, 7040), (0, 0, 2)])
def test_one_pass_takes_each_cells_brightest_pattern(tmp_path, ra, dec, nside):
    low, stars = 3520 / nside, random_stars(130, ra, dec, min(3 * 3520 / nside / 60, 180))
    stars["mag"] = np.arange(130) / 10
    tier = {"nside": nside, "diameter_arcmin": [low, 1.4 * low], "passes": 1, "max_reuse": 255, "stars_per_cell": 255}
    tier = built(tmp_path, stars, tier).tiers[0]
    vectors, best = tier.vectors()[np.argsort(rows_of(tier))], {}
    for a, b in itertools.combinations(range(130), 2):
        diameter, middle = separation_rad(vectors[a], vectors[b]), normalised(vectors[a] + vectors[b])
        inner = [star for star in np.flatnonzero(separation_rad(vectors, middle) < diameter / 2) if star not in (a, b)]
        if low <= diameter / ARCMIN <= 1.4 * low and len(inner) >= 2:
            cell = healpy.vec2pix(nside, *middle)
            best[cell] = min(best.get(cell, 999), max(b, inner[1]))
    members = rows_of(tier)[tier.members()]
    cells = healpy.vec2pix(nside, *(vectors[members[:, 0]] + vectors[members[:, 1]]).T)
    assert dict(zip(cells, members.max(axis=1), strict=True)) == best


def test_a_tier_built_in_memory_is_that_of_a_build(tmp_path):
    stars = random_stars(6000, *CUBE_CORNER, 0.6)
    stars["mag"] = stars["mag"].round(2)  # which an index stores without changing their order
    index = built(tmp_path, stars, {"diameter_arcmin": [4, 5.6]})
    settings = indexer.load_recipe(index.manifest["recipe"]).tiers[0]
    keyed = in_sky_order(Stars(stars["ra"], stars["dec"], stars["mag"].astype(np.float32)))
    kept, members = build_in_memory(keyed, settings)
    assert kept.keys.tolist() == index.tiers[0].arrays["keys"].tolist()
    assert sorted(np.sort(members).tolist()) == sorted(np.sort(index.tiers[0].members()).tolist())


def test_compact_passes_take_small_patterns(tmp_path):
    tier = {"diameter_arcmin": [4, 5.6], "passes": 4, "compact_passes": 4, "relaxed_reuse": 8}
    tier = built(tmp_path, random_stars(3000, radius_deg=0.5), tier).tiers[0]
    assert separation_rad(*np.moveaxis(tier.vectors(tier.members()[:, :2]), 1, 0)).max() <= 4.401 * ARCMIN


def test_tile_borders_do_not_show(tmp_path):
    """Stars run out before the cells are full. Without the halo, the cells on a border get 40% more patterns."""
    tier = {"diameter_arcmin": [170, 238], "max_reuse": 4, "relaxed_reuse": 4}
    recipe = {"name": "x", "catalog": {"survey": "gaia-bright"}, "tiers": [tier]}
    tier = indexer.build(recipe, tmp_path / "x", report=False).tiers[0]
    assert tier.entry["tiles"] == 6  # the cube's faces
    middles = normalised(tier.vectors(tier.members()[:, :2]).sum(axis=1))
    per_cell = np.bincount(healpy.vec2pix(tier.nside, *middles.T), minlength=12 * tier.nside**2)
    sides = np.sort(np.abs(healpy.pix2vec(tier.nside, np.arange(len(per_cell)))), axis=0)
    border = sides[2] - sides[1] < 1 / tier.nside
    assert per_cell[~border].mean() < 0.7 * tier.entry["passes"]
    assert per_cell[border].mean() == pytest.approx(per_cell[~border].mean(), rel=0.15)
    assert np.bincount(tier.members().ravel()).max() <= 2 * tier.entry["max_reuse"]


def test_a_bucket_fits_its_limit_with_its_margin(tmp_path):
    stars = random_stars(60_000, *CUBE_CORNER, 3)
    runs = [write_run([Stars(stars["ra"], stars["dec"], stars["mag"].astype(np.float32))], 0, tmp_path / "run")]
    most_rows, margin_rad = 6000, 8 * ARCMIN

    def rows_read(buckets, margin_rad):
        return [len(read_bucket(runs, bucket, margin_rad)[0]) for bucket in buckets]

    buckets = plan_buckets(runs, most_rows, margin_rad)
    assert max(rows_read(buckets, margin_rad)) <= most_rows < max(rows_read(plan_buckets(runs, most_rows), margin_rad))
    assert sum(rows_read(buckets, 0)) == 60_000
    assert len(plan_buckets(runs, most_rows, 300 * ARCMIN)) < 100  # a margin too wide to fit ends the splitting


@pytest.mark.parametrize(("ra", "dec"), [CUBE_CORNER, (0, 90), (0, 0)])
def test_duplicates_merge_across_every_edge(tmp_path, ra, dec):
    stars = random_stars(40_000, ra, dec, 0.3)
    stars["mag"] = np.random.default_rng(0).permutation(40_000) / 4000
    catalog = {"path": str(write_stars(tmp_path / "stars.parquet", stars))}
    recipe = {
        "name": "x",
        "catalog": catalog,
        "curate": {"merge_radius_arcsec": 5},
        "tiers": [{"diameter_arcmin": [4, 6]}],
    }
    ledger = indexer.build(recipe, tmp_path / "x", memory="50MB", report=False).manifest["ledger"]
    pairs = KDTree(unit_vectors(stars["ra"], stars["dec"])).query_pairs(5 * ARCSEC, output_type="ndarray")
    fainter = np.unique(pairs[np.arange(len(pairs)), stars["mag"][pairs].argmax(axis=1)])
    assert ledger["removed"]["near duplicates"] == pytest.approx(len(fainter), abs=2)
    assert ledger["rows_out"] == 40_000 - ledger["removed"]["near duplicates"]


@pytest.mark.slow
@pytest.mark.parametrize("text_ids", [False, True])
def test_idle_stars_are_dropped_and_the_patterns_stay_the_same(tmp_path, text_ids):
    stars = random_stars(30_000, *CUBE_CORNER, 1.2)
    stars |= {"pmra": stars["mag"] * 3, "pmdec": -stars["mag"]}
    if text_ids:
        stars["id"] = [f"star {number}" for number in stars["id"]]
    tier = {"diameter_arcmin": [2.6, 3.6], "nside": 1400, "stars_per_cell": 6, "passes": 1, "max_reuse": 2}
    catalog = {"path": str(write_stars(tmp_path / "s.parquet", stars)), "epoch": 2016}
    recipe = {"name": "x", "catalog": catalog, "curate": {"keep_motions": True}}
    recipe["tiers"] = [tier, tier | {"drop_idle_stars": True}]
    index = indexer.build(recipe, tmp_path / "x", memory="50MB", report=False)
    whole, lean = index.tiers
    used = np.unique(whole.members())
    assert lean.stars == len(used) < 0.7 * whole.stars
    assert {*map(tuple, lean.ids()[lean.members()])} == {*map(tuple, whole.ids()[whole.members()])}
    assert np.array_equal(lean.vectors(epoch=2050), whole.vectors(used, epoch=2050))
    assert np.array_equal(lean.magnitudes(), whole.magnitudes(used))
    assert lean.record["stars_per_sr"] / whole.record["stars_per_sr"] == pytest.approx(lean.stars / whole.stars)
    assert indexer.check(index, rebuild=True) == []

    recipe["tiers"] = recipe["tiers"][1:]
    planned = indexer.plan(recipe)
    assert not planned.warnings and planned.estimate.bytes == pytest.approx(lean.entry["bytes"], rel=0.1)
    alone = indexer.build(recipe, tmp_path / "alone", report=False)
    assert indexer.evaluate(alone, (0.22, 0.16), 20, refine=False).solved >= 19


@pytest.mark.slow
def test_a_tier_without_patterns_may_drop_all_its_stars(tmp_path):
    empty = {"diameter_arcmin": [0.02, 0.03], "drop_idle_stars": True}
    index = built(tmp_path, random_stars(2000, radius_deg=0.5), empty, ladder={"diameter_arcmin": [8, 12]})
    assert (index.tiers[0].stars, index.tiers[0].patterns) == (0, 0) and index.tiers[1].patterns
    assert "no patterns in the tier" in indexer.write_report(index).read_text()


def test_catalogs_merge_by_priority_on_one_magnitude_scale(tmp_path):
    stars = random_stars(600, radius_deg=0.5)
    first = {name: values[:400] for name, values in stars.items()}
    second = {name: values[200:] for name, values in stars.items()}
    second |= {"id": [f"B{n}" for n in range(200, 600)], "mag": second["mag"] - 1.7, "dec": second["dec"] + 1e-4}
    catalogs = [{"path": str(write_stars(tmp_path / "a.parquet", first))}]
    catalogs.append({"path": str(write_stars(tmp_path / "b.parquet", second)), "magnitude_offset": "auto"})
    recipe = {"name": "x", "catalog": catalogs, "curate": {"magnitude": [None, 19.505], "merge_radius_arcsec": 0}}
    index = indexer.build(
        recipe | {"tiers": [{"diameter_arcmin": [8, 12], "stars_per_cell": 200}]}, tmp_path / "x", report=False
    )
    found = dict(zip(index.tiers[0].ids().tolist(), index.tiers[0].magnitudes(), strict=True))
    names = [(f"B{row}" if row >= 400 else str(10**12 + row)).encode() for row in range(600)]
    bright = {name: mag for name, mag in zip(names, stars["mag"], strict=True) if mag < 19.495}
    assert {name: mag for name, mag in found.items() if mag < 19.494} == pytest.approx(bright, abs=0.007)
    assert max(found.values()) < 19.51
    assert index.manifest["ledger"]["removed"]["in an earlier catalog"] > 100


def test_lines_are_removed_across_bucket_edges(tmp_path):
    stars = random_stars(9000, *CUBE_CORNER, 0.6)
    line = unit_vectors(*CUBE_CORNER) + np.linspace(-1, 1, 120)[:, None] * np.array([0.002, -0.0025, 0.0005])
    stars["ra"][:120], stars["dec"][:120] = ra_dec_deg(line)
    stars["mag"][:120] = 15
    index = built(tmp_path, stars, {"diameter_arcmin": [4, 5.6]}, curate={"remove_lines": True})
    assert 114 <= index.manifest["ledger"]["removed"]["lines and spikes"] < 160
    assert (rows_of(index.tiers[0]) < 120).sum() <= 6


@pytest.mark.parametrize(
    ("recipe", "message"),
    [
        ({"curate": {"magnitude": [-5, -4]}}, "magnitude range"),
        ({"curate": {"region": {"cone": {"ra": 0, "dec": 0, "radius_deg": 1}}}}, "'region'"),
        ({"tiers": [{"diameter_arcmin": [600, 800]}]}, "no tier has a single pattern"),
    ],
)
def test_a_step_that_leaves_nothing_stops_the_build_and_is_named(tmp_path, recipe, message):
    with pytest.raises(indexer.InputError, match=message):
        built(tmp_path, random_stars(500, radius_deg=0.3), {"diameter_arcmin": [4, 5.6]}, **recipe)
    assert not (tmp_path / "index").exists()


def test_a_stray_star_does_not_coarsen_the_catalogs_map(tmp_path):
    stars, tier = random_stars(30_000, radius_deg=1), {"diameter_arcmin": [8, 11]}
    without = built(tmp_path, stars, tier).manifest["catalog_density_nside"]
    stars["ra"][0] = 300
    assert built(tmp_path, stars, tier).manifest["catalog_density_nside"] == without >= 512


def test_thousands_of_identical_rows_are_one_star(tmp_path):
    stars = random_stars(60_000, radius_deg=0.3)
    stars["ra"][1000:], stars["dec"][1000:] = 150.0, 2.0
    ledger = built(tmp_path, stars, {"diameter_arcmin": [4, 5.6]}, curate={}).manifest["ledger"]
    assert 995 <= ledger["rows_out"] <= 1001


def test_the_hst_recipe_builds_from_the_real_sdss_patch_and_solves_3_arcmin_fields(tmp_path, shared_data):
    catalog = shared_data / "catalogs" / "sdss_egs_lsst_refcat"
    index = indexer.build("hst_aegis", tmp_path / "hst", catalog=catalog, report=False)
    assert (index.simulated, index.manifest["ledger"]["rows_in"]) == (False, 15_083)
    evaluation = indexer.evaluate(index, fov_deg=(0.05, 0.05), fields=100)
    assert evaluation.solved_fraction >= 0.98
    assert evaluation.wrong == 0


def test_stars_too_close_for_a_quick_sort_are_still_put_in_key_order():
    stars = random_stars(20_000, radius_deg=1e-5)
    keyed = in_sky_order(Stars(stars["ra"], stars["dec"], stars["mag"].astype(np.float32)))
    assert keyed.keys.tolist() == sorted(keys_of_positions(stars["ra"], stars["dec"]).tolist())


def test_a_bucket_needs_only_the_runs_that_reach_it_and_one_of_each_kind(tmp_path):
    runs = []
    for at, (ra, ids) in enumerate([(0, None), (0.5, None), (90, "i8"), (180, None), (270, "S6")]):
        stars = random_stars(300, ra, 0, 1, seed=at)
        ids = ids and np.arange(300).astype(ids)
        batch = Stars(stars["ra"], stars["dec"], stars["mag"].astype(np.float32), ids)
        runs.append(write_run([batch], at, tmp_path / str(at)))
    buckets = plan_buckets(runs, 200, ARCMIN)
    needed = runs_in_nodes(runs, buckets, ARCMIN)
    assert min(map(len, needed)) == 3
    for bucket, some in zip(buckets, needed, strict=True):
        (few, _), (every, _) = (read_bucket(given, bucket, ARCMIN) for given in (some, runs))
        assert few.keys.tolist() == every.keys.tolist()
        assert few.ids.tolist() == every.ids.tolist()
