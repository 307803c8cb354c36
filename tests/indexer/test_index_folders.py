"""What a build may replace, what its folder tells others, and how its catalog is found again. Stars are simulated."""

import getpass
import json
import platform
import shutil
from pathlib import Path

import pandas as pd
import pytest

import catalogs
import indexer
from catalogs import in_memory
from catalogs.base.private_paths import portable_path
from indexer import InputError
from indexer.recipe.origin import inputs_of
from solver import Index
from tests.skies import random_stars, write_stars

STARS, OTHER_STARS = random_stars(1500, 30, -10, 0.7), random_stars(1400, 30, -10, 0.7)
RECIPE = {"name": "x", "catalog": {"path": "stars.parquet"}, "tiers": [{"diameter_arcmin": [16, 22]}]}
CONE, OTHER_CONE = (30, -10, 0.5), (30, -10.1, 0.5)
WHOLE_SKY_MOC = "0/0-11"
SECRETS = ("embargoed", "project-k2", "lovelace", "orrery")


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    """The current folder, with a catalog. Tables go to a cache of their own."""
    folder = tmp_path / "embargoed" / "project-k2"
    folder.mkdir(parents=True)
    write_stars(folder / "stars.parquet", STARS)
    monkeypatch.chdir(folder)
    monkeypatch.setattr(getpass, "getuser", lambda: "lovelace")
    monkeypatch.setattr(platform, "node", lambda: "orrery.example")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))

    def cache_folder(kind):
        (tmp_path / "cache" / kind).mkdir(parents=True, exist_ok=True)
        return tmp_path / "cache" / kind

    monkeypatch.setattr(in_memory, "cache_folder", cache_folder)
    return folder


def build(out=None, recipe=RECIPE, **options):
    return indexer.build(recipe, out, **{"report": False} | options)


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def leaks(folder):
    return [(name, word) for name, data in contents(folder).items() for word in SECRETS if word.encode() in data]


def finds_catalog(folder):
    index = Index(folder)
    return inputs_of(index.path, index.manifest).has_files_of(index.manifest)


def other_file():
    Path("other").mkdir(exist_ok=True)
    return write_stars(Path("other/stars.parquet"), OTHER_STARS)


def moc(text):
    Path("area.txt").write_text(text)
    return {"moc": "area.txt"}


CHANGES = {
    "cone": (lambda: {"region": CONE}, lambda: {"region": OTHER_CONE}),
    "whole catalog after a cone": (lambda: {"region": CONE}, dict),
    "cone after the whole catalog": (dict, lambda: {"region": CONE}),
    "content of a MOC": (lambda: {"region": moc(WHOLE_SKY_MOC)}, lambda: {"region": moc("0/4,8")}),
    "file of the same name": (dict, lambda: {"catalog": other_file()}),
    "one more file": (dict, lambda: {"catalog": ["stars.parquet", other_file()]}),
    "table": (lambda: {"catalog": STARS}, lambda: {"catalog": OTHER_STARS}),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("permission", [{"force": True}, {"out": "indices/x"}], ids=["force", "out"])
def test_an_index_of_other_stars_is_replaced_only_on_request(change, permission):
    first, second = CHANGES[change]
    build(**first())
    before = contents(build(**first()).path)
    with pytest.raises(InputError, match=r"holds the index of .* left alone.*force"):
        build(**second())
    assert contents("indices/x") == before
    assert contents(build(**second(), **permission).path) != before


def test_the_index_of_another_recipe_is_not_replaced():
    build("indices/x", RECIPE | {"name": "y"})
    with pytest.raises(InputError, match="the recipe y"):
        build()


def test_a_catalog_stays_the_same_when_it_is_corrected_or_moved():
    build()
    write_stars(Path("stars.parquet"), OTHER_STARS)
    build(recipe=RECIPE | {"tiers": [{"diameter_arcmin": [18, 25]}]})
    Path("moved").mkdir()
    assert build(catalog=shutil.move("stars.parquet", "moved")).manifest["ledger"]["rows_in"] == 1400


def test_an_index_that_does_not_say_where_its_catalog_was_goes_by_its_content():
    (build(catalog=other_file()).path / "log.json").unlink()
    with pytest.raises(InputError, match="another catalog"):
        build()
    assert build(catalog="other/stars.parquet").tiers


def test_the_command_names_its_own_flags(run_here, tmp_path, project):
    (project / "x.yaml").write_text(json.dumps(RECIPE))
    words = ["build", project / "x.yaml", "--no-report", "--cone"]
    run_here(*words, *CONE)
    assert "--force" in run_here(*words, *OTHER_CONE, status=2).stderr
    run_here(*words, *OTHER_CONE, "--force")


def test_force_builds_among_a_users_files_and_loses_none(project):
    Path("notes").mkdir()
    for name in ("notes/a.txt", "manifest.json", "log.json", "tier-05.stars"):
        Path(name).write_text(name)
    before = contents(project)
    with pytest.raises(InputError, match="left alone"):
        build(".")
    build(".", force=True)
    build(".")
    assert indexer.check(".", rebuild=True) == []
    assert set(before.values()) <= set(contents(project).values())
    assert [Path(name).read_text() for name in ("manifest.kept-1.json", "tier-05.stars")] == [
        "manifest.json",
        "tier-05.stars",
    ]
    assert Path.cwd() == project
    assert not leaks(project)


def test_force_replaces_no_input_and_no_report_of_the_users():
    with pytest.raises(InputError, match="is an input"):
        build("stars.parquet", force=True)
    Path("site/report").mkdir(parents=True)
    Path("site/report/index.html").write_text("mine")
    with pytest.raises(InputError, match="the report would replace it"):
        build("site", force=True, report=True)
    assert list(contents("site")) == [Path("report/index.html")]


def test_a_table_outlasts_the_cache_and_stays_out_of_the_index(tmp_path, project):
    table = pd.DataFrame(STARS).assign(remark="embargoed")
    index = build(catalog=table)
    assert build("again", catalog=table).manifest == index.manifest
    shutil.rmtree(tmp_path / "cache")
    assert not leaks(index.path) and not list(index.path.rglob("*.parquet"))
    assert indexer.check(shutil.copytree(index.path, tmp_path / "copy"), rebuild=True) == []
    shutil.rmtree(tmp_path / "state")
    assert finds_catalog(index.path)
    shutil.rmtree(project / "indices" / ".sky-indexer-tables")
    with pytest.raises(InputError, match="give the same table again"):
        indexer.check(index, rebuild=True)
    assert indexer.check(index, rebuild=True, catalog=table) == []


def test_a_table_that_a_recipe_names_in_the_cache_is_kept_too(tmp_path):
    index = build(recipe=RECIPE | {"catalog": {"path": in_memory.catalog_path(STARS)}})
    shutil.rmtree(tmp_path / "cache")
    assert finds_catalog(index.path)


@pytest.mark.parametrize("out", ["indices/x", "../../elsewhere"])
@pytest.mark.parametrize(
    "path", ["stars.parquet", "{}/stars.parquet", "../project-k2/stars.parquet", "{}", "../../lovelace", "~/stars*"]
)
def test_an_index_names_no_private_folder_and_finds_its_catalog_from_anywhere(
    tmp_path, project, monkeypatch, out, path
):
    monkeypatch.setenv("HOME", str(shutil.copytree(project, tmp_path / "lovelace")))
    (area := project.parent / "area.txt").write_text(WHOLE_SKY_MOC)
    index = build(out, RECIPE | {"catalog": {"path": path.format(project)}}, region={"moc": str(area)})
    assert not leaks(index.path)
    moved = shutil.move(index.path, tmp_path / "moved")
    shutil.rmtree("indices", ignore_errors=True)
    monkeypatch.chdir(tmp_path)
    assert finds_catalog(moved)


def test_a_project_can_be_moved_whole_but_a_namesake_is_not_taken_for_its_catalog(tmp_path, project, monkeypatch):
    build()
    monkeypatch.chdir(tmp_path)
    moved = project.rename(tmp_path / "moved")
    assert finds_catalog(moved / "indices" / "x")
    write_stars(moved / "stars.parquet", OTHER_STARS)
    with pytest.raises(InputError, match="is not the catalog"):
        finds_catalog(moved / "indices" / "x")


@pytest.mark.slow
def test_reports_exports_and_catalogs_name_no_private_folder(project, run_here):
    (project / "area.txt").write_text(WHOLE_SKY_MOC)
    region, stars, out = {"moc": str(project / "area.txt")}, project / "stars.parquet", project / "out"
    shutil.copy(Path(catalogs.__file__).parent / "surveys" / "gaia.yaml", project / "own.yaml")
    gaia = pd.DataFrame(STARS).rename(columns={"id": "source_id", "mag": "phot_g_mean_mag"})
    gaia.assign(pmra=0.001, pmdec=0.002).to_parquet(stars)
    survey = str(project / "own.yaml")
    index = build(
        out / "index",
        RECIPE | {"curate": {"keep_motions": False}},
        catalog=stars,
        region=region,
        survey=survey,
        report=True,
    )
    indexer.export(index, out / "export")
    catalogs.ingest(stars, out / "ingested", region, survey=survey, curate={"keep_motions": False})
    run_here("catalog", "simulate", "--moc", region["moc"], "--limit-mag", 6, "--out", out / "simulated")
    assert not leaks(out)
    assert indexer.check(index, rebuild=True) == []


@pytest.mark.parametrize("path", ["../data/gaia", "data/*.csv", "gaia", "https://example.org/a"])
def test_a_path_that_tells_nothing_stays_as_it_was_written(project, path):
    assert portable_path(path, project) == path
