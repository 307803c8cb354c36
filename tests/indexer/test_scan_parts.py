"""The scan of a large catalog: in parts, resumed, pruned, and within a container's limits."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import catalogs
import indexer
from catalogs.base import budget
from catalogs.base.budget import Budget
from catalogs.base.errors import InputError
from catalogs.reading import parts
from catalogs.regions.reach import BoundingBox, RegionReach
from catalogs.regions.region import as_region
from catalogs.tables.parquet import ParquetTable
from indexer.building import scan_stage
from tests.skies import random_stars

STARS = random_stars(40_000, 45, 35, 3)


def recipe_of(path, **catalog):
    return {"name": "x", "catalog": {"path": str(path), **catalog}, "tiers": [{"diameter_arcmin": [8, 11]}]}


@pytest.fixture(scope="module")
def split(tmp_path_factory):
    """Four small files, and one of six row groups; and the index that they give as a single part."""
    folder = tmp_path_factory.mktemp("split")
    table = pa.table(STARS)
    for at in range(4):
        pq.write_table(table[at * 4000 : (at + 1) * 4000], folder / f"{at}.parquet")
    pq.write_table(table[16_000:], folder / "large.parquet", row_group_size=4000)
    return recipe_of(folder), indexer.build(recipe_of(folder), tmp_path_factory.mktemp("whole") / "x", report=False)


@pytest.fixture
def rows_read(monkeypatch):
    """The sizes of the batches of all the stars' columns that this process reads from Parquet."""
    monkeypatch.setattr(parts, "_LEAST_PART_ROWS", 4000)
    sizes, read = [], ParquetTable._read

    def recorded(table, wanted, rows):
        for batch in read(table, wanted, rows):
            sizes.append(len(batch) * ("mag" in wanted))
            yield batch

    monkeypatch.setattr(ParquetTable, "_read", recorded)
    return sizes


@pytest.mark.slow
@pytest.mark.parametrize(("options", "here"), [({"threads": 3}, 40_000), ({"scheduler": "local", "threads": 1}, 0)])
def test_parts_on_threads_or_on_workers_give_the_same_index(split, rows_read, tmp_path, options, here):
    recipe, whole = split
    assert indexer.build(recipe, tmp_path / "x", report=False, **options).manifest == whole.manifest
    assert sum(rows_read) == here


def test_a_stopped_scan_reads_only_its_unfinished_parts(split, rows_read, tmp_path, monkeypatch, capsys):
    recipe, whole = split
    saved, save = [], scan_stage.save_record

    def save_six(record, path):
        if len(saved) == 6:
            raise KeyboardInterrupt
        saved.append(save(record, path))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(scan_stage, "save_record", save_six)
        indexer.build(recipe, tmp_path / "x", threads=1, report=False)
    rows_read.clear()
    assert indexer.build(recipe, tmp_path / "x", report=False).manifest == whole.manifest
    assert sum(rows_read) == 16_000
    assert "6 of 10 parts" in capsys.readouterr().err


@pytest.mark.parametrize("column", ["mag", "flux"])
def test_row_groups_beyond_the_magnitude_range_are_not_read(rows_read, tmp_path, column):
    mag = np.linspace(5, 15, 40_000)
    values = {"mag": mag, "flux": 10 ** (-0.4 * (mag - 25))}
    table = pa.table({"ra": STARS["ra"], "dec": STARS["dec"], "mag": values[column]})
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=4000)
    stars = catalogs.read(tmp_path / "a.parquet", curate={"magnitude": [7.5, 9.5]}, columns={column: "mag"})
    assert (len(stars), sum(rows_read)) == (8000, 12_000)
    assert stars.attrs["ledger"]["removed"]["magnitude range"] == 32_000


def test_ambiguous_units_stop_a_build_before_its_scan(rows_read, tmp_path):
    everywhere = random_stars(20_000, 0, 0, 180)
    pq.write_table(pa.table(everywhere | {"ra": everywhere["ra"] / 15}), tmp_path / "hours.parquet")
    with pytest.raises(InputError, match="hour"):
        indexer.build(recipe_of(tmp_path / "hours.parquet"), tmp_path / "x")
    assert sum(rows_read) == 0


@given(st.floats(0, 360), st.sampled_from([-90, -89.5, -30, 0, 60, 90]), st.floats(0.01, 40), st.integers(0, 99))
def test_no_box_that_holds_a_star_of_a_region_is_out_of_its_reach(ra, dec, radius, seed):
    stars = random_stars(30, ra, dec, radius, seed)
    reach = RegionReach(as_region((ra, dec, radius)))
    sizes = np.random.default_rng(seed).uniform(0, 5, (30, 4))
    for east, north, (left, right, down, up) in zip(stars["ra"], stars["dec"], sizes, strict=True):
        assert reach.touches_box(BoundingBox(east - left, left + right, max(north - down, -90), min(north + up, 90)))
    assert not reach.touches_box(BoundingBox(ra + 180, 1, -dec - 0.5 * (dec < 0), -dec + 0.5 * (dec >= 0)))


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/a/b", {"a/memory.max": "1000000000", "a/b/memory.max": "max", "a/b/cpu.max": "50000 100000"}),
        ("0::/elsewhere", {"memory.max": "1000000000", "cpu.max": "100000 100000"}),
        (
            "4:memory:/a\n3:cpu,cpuacct:/",
            {"memory/a/memory.limit_in_bytes": "1000000000", "cpu/cpu.cfs_quota_us": "9", "cpu/cpu.cfs_period_us": "9"},
        ),
    ],
)
def test_a_containers_limits_are_respected(tmp_path, monkeypatch, own, files):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(budget, "_GROUPS", tmp_path)
    monkeypatch.setattr(budget, "_OWN_GROUPS", tmp_path / "own")
    assert Budget.of(None, None) == Budget(500 * 10**6, 1)
    assert Budget.of("8GB", 2) == Budget(900 * 10**6, 2)
