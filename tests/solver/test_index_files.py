import json
import shutil

import numpy as np
import pytest

import indexer
import solver
from catalogs.spill import spill_arrays, spilled_arrays
from solver.index.manifest import file_entry, listed_files, write_manifest
from tests.skies import camera, field, random_stars, write_stars

STARS = random_stars(4000, radius_deg=0.6)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    catalog = {"path": str(write_stars(folder / "stars.parquet", STARS))}
    return indexer.build(
        {"name": "x", "catalog": catalog, "tiers": [{"diameter_arcmin": [4, 6]}]}, folder / "x", report=False
    )


@pytest.fixture
def copy(whole, tmp_path):
    return shutil.copytree(whole.path, tmp_path / "copy")


@pytest.mark.parametrize("name", ["manifest.json", "tier-00.stars", "tier-00.patterns", "catalog-density.npy"])
def test_a_flipped_byte_is_found_even_after_the_index_has_been_opened(copy, name):
    solver.Solver([copy])
    data = bytearray((copy / name).read_bytes())
    data[len(data) // 2] ^= 1
    (copy / name).write_bytes(data)
    with pytest.raises(solver.InputError, match=f"{name} is damaged.*rebuild"):
        solver.Solver([copy])
    assert [name in problem for problem in indexer.check(copy)] == [True]


def test_cut_missing_and_newer_files_are_refused(copy):
    (copy / "tier-00.patterns").write_bytes(b"short")
    with pytest.raises(solver.InputError, match="it has 5 bytes"):
        solver.Solver([copy])
    (copy / "tier-00.stars").unlink()
    assert len(indexer.check(copy)) == 2
    manifest = json.loads((copy / "manifest.json").read_text())
    (copy / "manifest.json").write_text(json.dumps(manifest | {"format_version": 99}))
    with pytest.raises(solver.InputError, match=r"version 99.*upgrade"):
        solver.Solver([copy])


def resealed(folder, manifest):
    for entry in listed_files(manifest):
        entry |= file_entry(folder / entry["name"])
    write_manifest(folder, {key: value for key, value in manifest.items() if key != "sha256"})


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_kernels_survive_garbage_that_has_valid_checksums(copy, seed):
    rng = np.random.default_rng(seed)
    for name in ("tier-00.stars", "tier-00.patterns"):
        data = np.fromfile(copy / name, np.uint8)
        hit = rng.random(len(data)) < 0.002 * 3**seed
        data[hit] = rng.integers(0, 256, hit.sum())
        data.tofile(copy / name)
    resealed(copy, json.loads((copy / "manifest.json").read_text()))
    result = solver.Solver([copy]).solve(field(STARS, camera(150, 2, 0.5, 2000, 1500)), 2000, 1500, timeout_s=0.3)
    assert not result or result.ra_deg == pytest.approx(150, abs=1e-3)


@pytest.mark.parametrize("change", [{"stars": 10**9}, {"patterns": 10**7}, {"grid": 64}, {"stars_per_pattern": 9}])
def test_sizes_that_the_arrays_do_not_have_are_refused(copy, change):
    manifest = json.loads((copy / "manifest.json").read_text())
    manifest["tiers"][0] |= change
    resealed(copy, manifest)
    with pytest.raises(solver.InputError, match="damaged"):
        solver.Solver([copy])


@pytest.mark.parametrize(
    "ids",
    [
        np.arange(4000) + -(2**63),
        np.r_[np.arange(3999) + -(2**63), 2**63 - 1],
        np.arange(4000) + 1237653651835781245,
        np.array([f"0916-{number:07d}" if number % 2 else f"é{number}" for number in range(4000)]),
    ],
)
def test_positions_magnitudes_and_ids_come_back(tmp_path, ids):
    catalog = {"path": str(write_stars(tmp_path / "stars.parquet", STARS | {"id": ids}))}
    recipe = {"name": "x", "catalog": catalog, "tiers": [{"diameter_arcmin": [4, 6]}]}
    tier = indexer.build(recipe, tmp_path / "x", report=False).tiers[0]
    rows = {name: row for row, name in enumerate(ids.tolist())}
    found = [rows[name.decode() if isinstance(name, bytes) else name] for name in tier.ids().tolist()]
    assert tier.magnitudes() == pytest.approx(STARS["mag"][found], abs=0.0006)
    assert np.degrees(np.arcsin(tier.vectors()[:, 2])) == pytest.approx(STARS["dec"][found], abs=1e-7)


def test_released_pages_are_read_again(whole):
    tier = whole.tiers[0]
    before = tier.vectors(tier.members())
    tier.release_pages()
    assert (tier.vectors(tier.members()) == before).all()


def test_spilled_arrays_come_back(tmp_path):
    arrays = [np.arange(3, dtype=np.uint8), np.empty((0, 4), np.uint32), np.array([b"a", b"bcd"]), np.eye(3)[:, :2]]
    with (tmp_path / "spill").open("wb") as file:
        spill_arrays(file, *arrays)
    for found, array in zip(spilled_arrays(tmp_path / "spill"), arrays, strict=True):
        np.testing.assert_array_equal(found, array, strict=True)
