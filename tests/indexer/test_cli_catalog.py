import json

import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

from catalogs.base.errors import InputError
from indexer.cli.catalog import app
from tests.catalogs.tap_server import serving


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def server():
    columns = {"objid": [1, 2, 3], "RAJ2000": [359.9, 0.1, 50.0], "DEJ2000": [-5.0] * 3, "NUVmag": [15.0, 22.0, 15.0]}
    with serving('"II/335/galex_ais"', columns | {name: [0.0] * 3 for name in ("FUVmag", "Nafl", "Fafl")}) as server:
        yield server


def test_simulate_ingest_and_describe():
    assert "simulated stars written to patch" in run("simulate", "--cone", 0, -30, 0.2, "--out", "patch").stdout
    assert "simulated stars written to ready" in run("ingest", "patch", "--filter", "mag < 18", "--out", "ready").stdout
    found = json.loads(run("describe", "ready", "--json").stdout)
    assert found["simulated"] and found["rows"] > 100 and found["depth"]["faintest"] <= 18
    assert "rows/deg²" in run("describe", "ready").stdout


def test_ingest_takes_columns_and_units_and_prints_its_ledger(tmp_path):
    (tmp_path / "field.txt").write_text("12.5 -3 100\n13.5 -95 100\n14.5 -3 -1\n")
    options = ["--ra", "col1", "--dec", "col2", "--flux", "col3", "--ra-unit", "hour", "--flux-unit", "uJy"]
    printed = run("ingest", "field.txt", *options, "--drop-bad-rows", "--out", "out").stdout
    assert [line.split()[-1] for line in printed.splitlines()[:4]] == ["3", "1", "1", "1"]
    assert pq.read_table("out").to_pylist() == [{"id": 1, "ra": 187.5, "dec": -3, "mag": pytest.approx(18.9)}]


def test_fetch_a_box(server):
    printed = run("fetch", "galex", "--box", 359, 1, -6, -4, "--out", "out", "--url", server.url).stdout
    assert printed == "2 rows of galex are in out\n"


def test_fetch_what_a_recipe_needs(server, tmp_path):
    recipe = "name: uv\ncatalog: {survey: galex, path: data/uv}\nladder: {diameter_arcmin: [10, 20]}\n"
    (tmp_path / "uv.yaml").write_text(recipe)
    with pytest.raises(InputError, match="--all-sky"):
        run("fetch", "--recipe", "uv.yaml", "--url", server.url)
    curate = "curate: {region: {cone: {ra: 0, dec: -5, radius_deg: 1}}, magnitude: [10, 20]}\n"
    (tmp_path / "uv.yaml").write_text(recipe + curate)
    run("fetch", "--recipe", "uv.yaml", "--url", server.url)
    assert pq.read_table("data/uv")["objid"].to_pylist() == [1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulate --cone 0 95 1 --out x", "cone dec is 95.0: .* past the pole"),
        ("simulate --cone 0 0 1 --box 0 1 0 1 --out x", "exactly one of"),
        ("simulate --limit-mag nan --out x", "limit_mag is nan"),
        ("ingest absent.csv --out x", "absent.csv does not exist"),
        ("ingest a.csv --mag a --flux b --out x", "mag or flux, not both"),
        ("describe a.csv --survey hubble", "'hubble' is unknown"),
    ],
)
def test_bad_options_are_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        run(*arguments.split())
