"""Exported files against the rules of the format, on simulated stars."""

import dataclasses
import errno
import json
import os
import shutil
import tracemalloc

import healpy
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

import indexer
from catalogs.astrometry_net.kdtree import CODE_CUBE, build_kdtree
from catalogs.base.budget import Budget
from catalogs.base.errors import InputError
from catalogs.sky.sphere import normalised, ra_dec_deg, tangent_frame, unit_vectors
from indexer.exporting import pipeline
from indexer.exporting.tiling import choose_tiling
from solver.index.manifest import write_manifest
from solver.index.reader import Index, Tier
from tests.astrometry_net import DEBIAN_FOLDER, RawFile, needs_debian_files, simulated_index
from tests.skies import random_stars

STARS = random_stars(6000)
TIERS = [{"diameter_arcmin": [500, 700], "stars_per_pattern": size, "nside": 10 - size} for size in (3, 4, 5)]


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    return simulated_index(tmp_path_factory.mktemp("export"), STARS, *TIERS)


def relabelled(index, folder, **changes):
    shutil.copytree(index.path, folder)
    contents = {key: value for key, value in index.manifest.items() if key != "sha256"}
    write_manifest(folder, contents | changes)
    return Index(folder)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_is_kdtree(points, splits, last_rows):
    leaves, mask = len(last_rows), (1 << int(np.ceil(np.log2(points.shape[1])))) - 1
    starts = np.concatenate([[0], last_rows.astype(int) + 1])
    assert leaves & (leaves - 1) == 0 and len(splits) == leaves - 1
    assert starts[-1] == len(points) and (np.diff(starts) >= 0).all() and starts[1] > 0
    for node, split in enumerate(splits.tolist()):
        level = (node + 1).bit_length() - 1
        width = leaves >> level
        first = (node + 1 - (1 << level)) * width
        left, middle, right = starts[[first, first + width // 2, first + width]]
        assert (points[left:middle, split & mask] <= split & ~mask).all()
        assert (points[middle:right, split & mask] >= split & ~mask).all()


def assert_follows_the_format(path):
    file = RawFile(path)
    pattern = normalised(file.points("stars"))[file.table("quads", "<u4")]
    frames = tangent_frame(*ra_dec_deg(pattern[:, 0] + pattern[:, 1]))
    east, north, out = np.einsum("nij,nkj->ink", frames, pattern)
    z = (north + 1j * east) / out
    w = (1 + 1j) * (z[:, 2:] - z[:, :1]) / (z[:, 1:2] - z[:, :1])
    stored = file.points("codes")
    assert np.abs(stored[:, ::2] + 1j * stored[:, 1::2] - w).max() < 2e-4
    assert np.abs(w - (1 + 1j) / 2).max() < 0.5**0.5 + 1e-6
    assert w.real.mean(axis=1).max() < 0.5 + 1e-6 and (np.diff(w.real) > -1e-6).all()
    for tree, dtype in (("codes", "<u2"), ("stars", "<u4")):
        splits, last_rows = file.table(f"kdtree_split_{tree}", dtype), file.table(f"kdtree_lr_{tree}", "<u4")
        assert_is_kdtree(file.table(f"kdtree_data_{tree}", dtype), splits[:, 0], last_rows[:, 0])
        assert file.headers[f"kdtree_header_{tree}"]["KDT_NNOD"] == 2 * len(last_rows) - 1


def patterns_by_id(path):
    ids = fits.getdata(path, 13)["id"]
    return sorted(np.sort(ids[RawFile(path).table("quads", "<u4")]).tolist())


@needs_debian_files
def test_these_tests_read_the_format_as_debians_files_have_it():
    assert_follows_the_format(next(DEBIAN_FOLDER.glob("index-tycho2-17*")))


def test_triangles_quads_and_quints_follow_the_format(index, tmp_path):
    result = indexer.export(index, tmp_path)
    assert sorted(tmp_path.iterdir()) == [file.path for file in result.files]
    assert result.config_lines == [f"add_path {tmp_path}", "autoindex", "inparallel"]
    assert len({file.index_id for file in result.files}) == 3
    for tier, file in zip(index.tiers, result.files, strict=True):
        assert_follows_the_format(file.path)
        assert patterns_by_id(file.path) == sorted(np.sort(tier.ids()[tier.members()]).tolist())
        with fits.open(file.path) as parts:
            parts.verify("exception")
            header = parts[0].header
            assert (header["NQUADS"], header["NSTARS"], header["HEALPIX"]) == (tier.patterns, tier.stars, -1)
            assert np.degrees([header["SCALE_L"], header["SCALE_U"]]) * 60 == pytest.approx([500, 700])


def test_stars_keep_their_magnitudes_and_ids_and_are_swept_cell_by_cell(index, tmp_path):
    path = indexer.export(index, tmp_path).files[1].path
    table, file = fits.getdata(path, 13), RawFile(path)
    rows = table["id"] - STARS["id"][0]
    assert table["mag"] == pytest.approx(STARS["mag"][rows], abs=1e-3)
    assert np.abs(file.points("stars") - unit_vectors(STARS["ra"], STARS["dec"])[rows]).max() < 2e-9

    cells, mag = healpy.vec2pix(index.tiers[1].nside, *file.points("stars").T), table["mag"]
    rounds = ((cells == cells[:, None]) & (mag < mag[:, None])).sum(axis=1)
    sweeps = file.table("sweep", "u1")[:, 0]
    assert np.array_equal(np.sort(sweeps), np.arange(len(mag)) * 256 // len(mag))
    in_turn = np.lexsort((mag, rounds))
    assert np.median(np.abs(sweeps[in_turn].astype(int) - np.sort(sweeps))) <= 1  # equal magnitudes may trade places


@given(st.integers(1, 700), st.sampled_from([2, 4, 6]), st.sampled_from([1, 3, 1000]), st.integers(0, 99))
def test_a_kdtree_holds_any_points_however_many_are_equal(count, axes, distinct, seed):
    points = CODE_CUBE.stored(np.random.default_rng(seed).choice(np.linspace(1.3, -0.3, distinct), (count, axes)))
    tree = build_kdtree(points.copy())
    assert np.array_equal(np.sort(tree.order), np.arange(count)) and np.array_equal(tree.points, points[tree.order])
    assert_is_kdtree(tree.points, tree.splits, tree.last_rows)


@pytest.mark.slow
@pytest.mark.parametrize("nside", [1, 3])
def test_a_tile_holds_the_patterns_centred_in_it_and_the_stars_of_its_margin(index, tmp_path, nside):
    quads = relabelled(index, tmp_path / "quads", tiers=index.manifest["tiers"][1:2])
    files, tier = indexer.export(quads, tmp_path / "out", tile_nside=nside, margin_deg=9).files, quads.tiers[0]
    assert [file.tile for file in files] == list(range(12 * nside**2))
    assert sum(file.patterns for file in files) == tier.patterns
    for file in files[:: nside**2 - nside + 1]:
        assert_follows_the_format(file.path)
        raw = RawFile(file.path)
        assert (raw.headers["primary"]["HEALPIX"], raw.headers["primary"]["HPNSIDE"]) == (file.tile, nside)
        cell = healpy.xyf2pix(nside, file.tile // nside % nside, file.tile % nside, file.tile // nside**2)
        midpoints = raw.points("stars")[raw.table("quads", "<u4")[:, :2]].sum(axis=1)
        assert (healpy.vec2pix(nside, *midpoints.T) == cell).all()

        distance_deg = np.degrees(KDTree(healpy.boundaries(nside, cell, 500).T).query(tier.vectors())[0])
        distance_deg[healpy.vec2pix(nside, *tier.vectors().T) == cell] = 0
        held = np.isin(tier.ids(), fits.getdata(file.path, 13)["id"])
        assert held[distance_deg < 8.9].all() and not held[distance_deg > 12].any()


def test_patterns_are_read_once_and_threads_change_no_byte(index, tmp_path, monkeypatch):
    indexer.export(index, tmp_path / "one", tile_nside=1, threads=1)
    read, members = [], Tier.members
    monkeypatch.setattr(Tier, "members", lambda tier, rows: read.append(len(rows)) or members(tier, rows))
    monkeypatch.setattr("catalogs.base.ranges.row_slices.__defaults__", (1000,))
    indexer.export(index, tmp_path / "three", tile_nside=1, threads=3)
    assert contents(tmp_path / "one") == contents(tmp_path / "three")
    assert sum(read) <= 2 * sum(tier.patterns for tier in index.tiers)  # the sample that sizes the tiles, and the pass


@pytest.mark.slow
def test_a_tier_too_large_for_the_memory_limit_is_split_and_stays_within_it(gaia_index, tmp_path):
    largest = relabelled(gaia_index, tmp_path / "largest", tiers=gaia_index.manifest["tiers"][:1])
    peaks, results = [], []
    for memory in ("4GB", "4GB", "390MB"):  # the first run loads the kernels
        tracemalloc.start()
        results.append(indexer.export(largest, tmp_path / memory, memory=memory, threads=1))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert [len(result.files) for result in results] == [1, 1, 12]
    assert peaks[2] < Budget.of("390MB", 1).working and peaks[2] < peaks[1]
    assert peaks[1] < choose_tiling(largest.tiers[0], Budget.of("4GB", 1), 0, None).fullest_bytes
    with pytest.raises(InputError, match="raise `memory`"):
        indexer.export(largest, tmp_path / "whole", memory="100MB", tile_nside=0)


def test_tiles_are_sized_by_the_sky_that_a_tier_covers(tmp_path):
    stars = random_stars(8000, radius_deg=1)
    tier = simulated_index(tmp_path, stars, {"diameter_arcmin": [4, 5.6]}).tiers[0]
    small = dataclasses.replace(Budget.of(None, 1), memory=4_000_000)
    tiling = choose_tiling(tier, small, None, None)
    assert tiling.nside >= 16 and tiling.files < 30 and tiling.fullest_bytes <= small.working


def test_the_recipe_and_any_name_stay_text(index, tmp_path):
    name = "M42 'Orión' = 猎户 END" + " x" * 40
    odd = relabelled(index, tmp_path / "odd", name=name, recipe=index.manifest["recipe"] | {"name": name + "\nEND"})
    path = indexer.export(odd, tmp_path / "out").files[0].path
    assert path.parent == tmp_path / "out" and path.name.isascii() and " " not in path.name
    with fits.open(path) as parts:
        parts.verify("exception")
        assert parts[0].header["IDXNAME"].startswith("M42 'Ori")
        provenance = json.loads("".join(parts["PROVENANCE"].data.field(0)))
    assert provenance["recipe"] == odd.manifest["recipe"] and provenance["sha256"] == odd.manifest["sha256"]


def test_the_command_prints_a_config_file_and_says_that_stars_are_simulated(index, tmp_path, capsys):
    from indexer.cli.export import export

    export(relabelled(index, tmp_path / "index", name="sky", simulated=True).path, tmp_path / "out", tile_nside=1)
    printed = capsys.readouterr()
    lines = [line for line in printed.out.splitlines() if not line.startswith("#")]
    assert lines == [f"add_path {tmp_path / 'out'}", "autoindex", "inparallel"]
    assert "SIMULATED" in printed.out and "SIMULATED" in printed.err and "11 more tiles" in printed.out
    assert fits.getheader(tmp_path / "out" / "index-sky-simulated-00-tile00.fits")["SIMULATE"] is True


def test_an_export_replaces_its_own_earlier_files_and_no_others(index, tmp_path):
    out = tmp_path / "out"
    first_id = indexer.export(index, out, tile_nside=1).files[0].index_id
    other = indexer.export(relabelled(index, tmp_path / "other", name="other"), out)
    shutil.copy(out / "index-test-simulated-00-tile00.fits", out / "kept.backup")
    again = indexer.export(index, out)
    assert set(out.iterdir()) == {file.path for file in again.files + other.files} | {out / "kept.backup"}
    assert again.files[0].index_id == first_id

    again.files[2].path.write_text("a user's file")
    before = contents(out)
    with pytest.raises(InputError, match=r"02\.fits exists and is not an export"):
        indexer.export(index, out, tile_nside=1)
    assert contents(out) == before


def test_index_ids_avoid_those_already_in_the_folder(index, tmp_path):
    usual = indexer.export(index, tmp_path / "alone").files[0].index_id
    other = indexer.export(relabelled(index, tmp_path / "other", name="other"), tmp_path / "out", index_id=usual)
    ids = [fits.getval(file.path, "INDEXID") for file in other.files + indexer.export(index, tmp_path / "out").files]
    assert ids[0] == usual and len(set(ids)) == 6
    with pytest.raises(InputError, match=f"already has INDEXID {usual}"):
        indexer.export(index, tmp_path / "out", index_id=usual - 1)


def test_a_full_disk_leaves_the_earlier_export_whole(index, tmp_path, monkeypatch):
    indexer.export(index, tmp_path)
    before, write = contents(tmp_path), pipeline.write_file

    def filling(path, *arguments):
        write(path, *arguments)
        if "-02-" in path.name:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(pipeline, "write_file", filling)
    with pytest.raises(InputError, match="free some disk"):
        indexer.export(index, tmp_path, tile_nside=1)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tile_nside": -1}, "tile nside is -1"),
        ({"tile_nside": 1000}, "more than 5,000 files"),
        ({"margin_deg": float("nan")}, "margin is nan"),
        ({"index_id": 40_000}, "index id is 40000"),
        ({"memory": "lots"}, "memory limit"),
        ({"out": "a\nb"}, "line break"),
        ({"out": "file"}, "is a file"),
    ],
)
def test_bad_options_are_refused(index, tmp_path, options, message):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=message):
        indexer.export(index, **options | {"out": tmp_path / options.get("out", "out")})
    assert not list(tmp_path.rglob("*.fits"))
