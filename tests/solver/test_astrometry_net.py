"""Reading Astrometry.net files: Debian's, and every variant and injury of files exported from simulated stars."""

import errno
import os
import shutil

import numpy as np
import pytest
from astropy.io import fits

import indexer
from catalogs.astrometry_net.reading import AstrometryNetFile, read_index_stars
from catalogs.base.errors import InputError
from catalogs.base.threads import on_threads
from catalogs.sky.sphere import unit_vectors
from solver import Solver
from solver.astrometry_net import cache, conversion
from solver.opening import open_index
from tests.astrometry_net import DEBIAN_FOLDER, RawFile, needs_debian_files, needs_solve_field, run, simulated_index
from tests.skies import camera, field, random_stars, worst_miss_px

STARS = random_stars(1500, ra=45, dec=0, radius_deg=2)  # around a corner of four faces of HEALPix
TRUTH = camera(45.1, 0.05, 3.6, 1000, 800, 70)


@pytest.fixture(scope="module", autouse=True)
def conversions(tmp_path_factory):
    """The cache of conversions, kept apart from the user's."""
    folder = tmp_path_factory.mktemp("converted")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cache, "cache_folder", lambda name: folder)
        yield folder


@pytest.fixture(scope="module")
def native(tmp_path_factory):
    return simulated_index(tmp_path_factory.mktemp("native"), STARS, {"diameter_arcmin": [16, 22]})


@pytest.fixture(scope="module")
def exported(native, tmp_path_factory):
    return indexer.export(native, tmp_path_factory.mktemp("exported")).files[0].path


@pytest.fixture
def raw(exported):
    return RawFile(exported)


def assert_same_tier(tier, original):
    ours, theirs = np.argsort(tier.ids()), np.argsort(original.ids())
    assert np.array_equal(tier.ids(ours), original.ids(theirs))
    assert np.abs(tier.vectors(ours) - original.vectors(theirs)).max() < 1e-7
    assert tier.magnitudes(ours) == pytest.approx(original.magnitudes(theirs), abs=1e-3)
    patterns = [sorted(np.sort(one.ids()[one.members()]).tolist()) for one in (tier, original)]
    assert patterns[0] == patterns[1]
    assert (tier.nside, tier.diameter_arcmin) == (original.nside, original.diameter_arcmin)


def assert_solves(*indices):
    result = Solver(indices).solve(field(STARS, TRUTH), 1000, 800)
    assert result and worst_miss_px(result.wcs, TRUTH) < 0.1


@pytest.mark.slow
@needs_debian_files
def test_debians_files_solve_99_percent_of_gaia_fields(gaia_stars):
    files = sorted(DEBIAN_FOLDER.glob("index-tycho2-*.fits"))
    sky = Solver([cache.converted(files, "tycho2")])
    assert sorted(tier.stars_per_pattern for tier in sky.tiers) == [3] * 9 + [4] * 4
    centres, rng, solved = random_stars(200, seed=7), np.random.default_rng(7), 0
    for seed, (ra, dec) in enumerate(zip(centres["ra"], centres["dec"], strict=True)):
        truth = camera(ra, dec, 3.5 * 3600 / 2048, 2048, 1489, rng.uniform(0, 360), rng.choice([-1, 1]))
        xy = field(gaia_stars, truth, noise_px=0.3, seed=seed)
        if result := sky.solve(xy, 2048, 1489):
            assert worst_miss_px(result.wcs, truth) < 5
            solved += 1
    assert solved >= 198


@needs_debian_files
def test_debians_file_is_a_recipes_catalog_and_solves_in_lock_step_with_a_native_index(native, gaia_stars, tmp_path):
    path = next(DEBIAN_FOLDER.glob("index-tycho2-15*"))
    recipe = {"name": "tycho", "catalog": {"path": str(path)}, "tiers": [{"diameter_arcmin": [400, 560]}]}
    rebuilt = indexer.build(recipe, out=tmp_path / "index", report=False)
    assert rebuilt.manifest["ledger"]["rows_in"] == fits.getval(path, "NSTARS")
    wide = camera(83, -1, 72, 1000, 800)
    for indices in ([rebuilt], [path, native]):
        assert worst_miss_px(Solver(indices).solve(field(gaia_stars, wide), 1000, 800).wcs, wide) < 1
    assert_solves(path, native)


@needs_solve_field
def test_sky_tiles_from_astrometry_nets_own_builder_become_one_tier(tmp_path):
    fits.BinTableHDU.from_columns([fits.Column(key, "D", array=STARS[key]) for key in ("ra", "dec", "mag")]).writeto(
        tmp_path / "stars.fits"
    )
    (tmp_path / "tiles").mkdir()
    for tile in (0, 4, 5, 8):
        files = "-i", tmp_path / "stars.fits", "-o", tmp_path / "tiles" / f"index-{tile}.fits", "-t", tmp_path
        tiling = "-H", tile, "-s", 1, "-m", 2, "-I", 900 + tile
        run("build-astrometry-index", *files, *tiling, "-P", 7, "-S", "mag", "-A", "ra", "-D", "dec", "-E")
    (tier,) = open_index(tmp_path / "tiles").tiers
    headers = [fits.getheader(path) for path in (tmp_path / "tiles").iterdir()]
    assert tier.patterns == sum(header["NQUADS"] for header in headers)
    assert tier.stars < sum(header["NSTARS"] for header in headers)
    assert_solves(tmp_path / "tiles")


@pytest.mark.parametrize("size", [3, 4, 5])
def test_exported_tiles_come_back_as_the_same_tier(tmp_path, monkeypatch, size):
    monkeypatch.setattr(conversion, "_CHUNK", 200)
    stars = STARS | ({"id": np.char.add("étoile ", STARS["id"].astype(str))} if size == 3 else {})
    original = simulated_index(tmp_path, stars, {"diameter_arcmin": [16, 22], "stars_per_pattern": size})
    assert len(indexer.export(original, tmp_path / "tiles", tile_nside=2).files) == 4
    (tier,) = open_index(tmp_path / "tiles").tiers
    assert_same_tier(tier, original.tiers[0])
    assert_solves(tmp_path / "tiles")


def test_the_cards_of_an_export_are_read(raw, tmp_path):
    raw.headers["primary"].update(SIMULATE=True, POSERROR=0.02, POSEPOCH=2016.0)
    index = open_index(raw.write(tmp_path / "index-a.fits"))
    assert index.simulated and (index.manifest["position_error_arcsec"], index.manifest["epoch"]) == (0.02, 2016)


def big_endian(raw):
    sizes = {"quads": 4, "kdtree_data_stars": 4, "kdtree_range_stars": 8}
    for name, size in sizes.items():
        raw.set_table(name, raw.table(name, f"<u{size}").byteswap())
    for name in ("primary", "kdtree_header_codes", "kdtree_header_stars"):
        raw.headers[name]["ENDIAN"] = "01:02:03:04"


def permuted(raw):
    order = np.random.default_rng(0).permutation(raw.headers["primary"]["NSTARS"]).astype("<u4")
    raw.set_table("kdtree_data_stars", raw.table("kdtree_data_stars", "<u4")[order])
    raw.set_table("kdtree_perm_stars", order)


def double_tree(raw):
    raw.set_table("kdtree_data_stars", raw.points("stars"))
    raw.headers["kdtree_header_stars"].update(KDT_DATA="double", KDT_INT="double")
    del raw.headers["kdtree_range_stars"]


def wider_tag_along(raw):
    rows = np.frombuffer(raw.data["tag-along"], [("mag", ">f4"), ("id", ">i8")])
    raw.set_tag_along(
        fits.Column("MAG_ERR", "E", array=np.ones(len(rows))),
        fits.Column("SPECTRUM", "2C", array=np.zeros((len(rows), 2))),
        fits.Column("BLANK_MAG", "E", array=np.full(len(rows), np.nan)),
        fits.Column("J_MAG", "D", array=rows["mag"]),
        fits.Column("SOURCE_ID", "K", array=rows["id"] - 1000),
    )
    raw.headers["tag-along"]["TZERO5"] = 1000


@pytest.mark.parametrize("change", [big_endian, permuted, double_tree, wider_tag_along])
def test_every_variant_of_the_format_gives_the_same_tier(native, raw, tmp_path, change):
    change(raw)
    assert_same_tier(open_index(raw.write(tmp_path / "index-a.fits")).tiers[0], native.tiers[0])
    stars = read_index_stars(tmp_path / "index-a.fits")
    true = unit_vectors(STARS["ra"], STARS["dec"])[stars.ids - STARS["id"][0]]
    assert np.abs(unit_vectors(stars.ra_deg, stars.dec_deg) - true).max() < 1e-8


def test_without_magnitudes_the_sweeps_rank_the_stars(raw, tmp_path):
    del raw.headers["tag-along"]
    stars = read_index_stars(raw.write(tmp_path / "index-a.fits"))
    assert stars.ids is None and stars.mag == pytest.approx(raw.table("sweep", "u1")[:, 0] / 10)
    assert_solves(tmp_path)


def test_two_series_of_one_scale_stay_apart_and_a_copy_counts_once(native, exported, raw, tmp_path):
    shutil.copy(exported, tmp_path / "index-a.fits")
    big_endian(raw)
    raw.write(tmp_path / "index-a.bigendian.fits")
    shifted = simulated_index(tmp_path / "other", STARS | {"dec": STARS["dec"] + 3e-5}, {"diameter_arcmin": [16, 22]})
    indexer.export(shifted, tmp_path, tile_nside=1)
    (tmp_path / "notes.txt").write_text("not an index")
    assert sorted(tier.stars for tier in open_index(tmp_path).tiers) == sorted(
        index.tiers[0].stars for index in (native, shifted)
    )
    assert_solves(tmp_path)


def test_conversion_is_announced_cached_and_renewed(exported, raw, tmp_path, capsys):
    shutil.copy(exported, tmp_path / "index-a.fits")
    first = open_index(tmp_path).path
    assert "Converting 1 " in capsys.readouterr().err
    assert open_index(tmp_path).path == first and not capsys.readouterr().err
    raw.headers["primary"]["POSERROR"] = 2.0
    raw.write(tmp_path / "changed").replace(tmp_path / "index-a.fits")
    assert open_index(tmp_path).manifest["position_error_arcsec"] == 2 and not first.exists()


@pytest.mark.parametrize("name", ["manifest.json", "tier-00.stars", "tier-00.patterns"])
@pytest.mark.parametrize("harm", ["flip", "remove"])
def test_a_damaged_cache_is_made_again(native, exported, tmp_path, capsys, name, harm):
    shutil.copy(exported, tmp_path / "index-a.fits")
    path = open_index(tmp_path).path / name
    data = bytearray(path.read_bytes())
    path.unlink()
    if harm == "flip":
        data[len(data) // 2] ^= 0x40
        path.write_bytes(data)
    assert_same_tier(open_index(tmp_path).tiers[0], native.tiers[0])
    assert "is damaged, so it is made again" in capsys.readouterr().err


def test_a_full_cache_is_explained_and_left_clean(exported, conversions, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(conversion, "write_patterns", full)
    before = set(conversions.iterdir())
    with pytest.raises(InputError, match="SKY_INDEXER_CACHE"):
        open_index(shutil.copy(exported, tmp_path / "index-a.fits"))
    assert set(conversions.iterdir()) == before


def test_conversions_at_the_same_time_share_one_result(exported, tmp_path, capsys):
    path = shutil.copy(exported, tmp_path / "index-a.fits")
    assert len({index.path for index in on_threads(open_index, [(path,)] * 3, threads=3)}) == 1
    assert capsys.readouterr().err.count("Converting 1 ") == 1


def test_a_file_cut_anywhere_is_refused_by_name(exported, tmp_path):
    data = exported.read_bytes()
    last_table = data.rindex(b"XTENSION")
    for length in [1, 500, *range(0, last_table + 2881, 1440)]:
        (tmp_path / "index-cut.fits").write_bytes(data[:length])
        with pytest.raises(InputError, match=r"index-cut\.fits is not a whole Astrometry\.net index"):
            open_index(tmp_path)


@pytest.mark.parametrize(
    ("part", "cards", "message"),
    [
        ("primary", {"ENDIAN": "01:02:03:04"}, "byte order"),
        ("primary", {"ENDIAN": "middle"}, "byte order"),
        ("primary", {"NSTARS": 10**15}, "bytes, not"),
        ("primary", {"NQUADS": -5}, "NQUADS is -5"),
        ("primary", {"NQUADS": "many"}, "NQUADS is 'many'"),
        ("primary", {"DIMQUADS": 9}, "patterns of 9 stars"),
        ("primary", {"SCALE_U": 0.005}, "SCALE_L and SCALE_U"),
        ("primary", {"POSERROR": -1.0}, "POSERROR"),
        ("kdtree_header_stars", {"KDT_DATA": "u64"}, "stored as 'u64'"),
        ("tag-along", {"TFORM1": "1Z"}, "format '1Z'"),
        ("tag-along", {"TSCAL1": "half"}, "TSCAL1 is 'half'"),
    ],
)
def test_a_wrong_card_is_named(raw, tmp_path, part, cards, message):
    raw.headers[part].update(cards)
    with pytest.raises(InputError, match=message):
        open_index(raw.write(tmp_path / "index-a.fits"))


@pytest.mark.parametrize(
    ("table", "value", "message"),
    [
        ("quads", 2**32 - 1, "does not exist"),
        ("quads", 0, "not as far apart"),
        ("kdtree_data_stars", 0, "not on the sphere"),
        ("kdtree_range_stars", 2**32 - 1, "not on the sphere"),
        ("kdtree_perm_stars", 0, "not a permutation"),
    ],
)
def test_a_damaged_table_is_named(raw, tmp_path, table, value, message):
    permuted(raw)
    rows = raw.table(table, "<u4").copy()
    rows[:2] = value
    raw.set_table(table, rows)
    with pytest.raises(InputError, match=message):
        open_index(raw.write(tmp_path / "index-a.fits"))


@pytest.mark.slow
def test_flipped_bytes_give_an_error_or_an_index_that_still_solves(exported, tmp_path):
    data, rng, refused = exported.read_bytes(), np.random.default_rng(0), 0
    values = [at + 29 for at in range(0, len(data), 80) if data[at + 8 : at + 10] == b"= "]
    for trial in range(80):
        changed, path = bytearray(data), tmp_path / f"index-{trial}.fits"
        at = rng.choice(values) - rng.integers(0, 30) * (trial % 4 == 1) if trial % 2 else rng.integers(len(data))
        changed[at] ^= 1 << rng.integers(8)
        path.write_bytes(changed)
        try:
            AstrometryNetFile(path).ids()
            assert_solves(path)
        except InputError as error:
            assert path.name in str(error)
            refused += 1
    assert 10 < refused < 70


def test_a_conversion_removes_only_the_programs_own_files(exported, raw, conversions, tmp_path):
    shutil.copy(exported, tmp_path / "index-a.fits")
    first = open_index(tmp_path).path
    (conversions / ".git").mkdir()
    theirs = [first / "notes.txt", conversions / ".git" / "HEAD"]
    for path in theirs:
        path.write_text("mine")
        os.utime(path.parent, (0, 0))
    (first / "tier-00.stars").unlink()
    assert open_index(tmp_path).path == first
    raw.write(tmp_path / "changed").replace(tmp_path / "index-a.fits")
    assert open_index(tmp_path).path != first
    assert all(path.exists() for path in theirs) and list(first.iterdir()) == theirs[:1]


def test_a_conversion_in_a_read_only_cache_is_used(exported, conversions, tmp_path, monkeypatch):
    path = shutil.copy(exported, tmp_path / "index-a.fits")
    first = open_index(path).path
    monkeypatch.setattr(cache, "read_only_folders", lambda kind: [conversions])
    monkeypatch.setattr(cache, "cache_folder", pytest.fail)
    assert open_index(path).path == first
