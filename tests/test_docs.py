"""The examples in the manual run, page by page; its links lead somewhere; and its references are up to date."""

import inspect
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml
from typer.testing import CliRunner

import indexer
from docs import references
from indexer.cli.app import app
from indexer.demo import render_demo

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md", ROOT / "benchmarks" / "README.md"]
PAGES += sorted((ROOT / "docs").glob("*.md"))


def examples(page):
    return re.findall(r"^```(sh|python|yaml)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def run_lines(text):
    for line in text.splitlines():
        words = shlex.split(line.removeprefix(".venv/bin/"), comments=True)
        if words[:1] == ["indexer"]:  # the others install, which .ci/run tries
            assert "fetch" not in line and "://" not in line
            arguments, _, output = shlex.join(words[1:]).partition(" '>' ")
            done = CliRunner().invoke(app, arguments, catch_exceptions=False)
            assert done.exit_code == 0, line
            if output:
                Path(output).write_text(done.stdout)
        elif words[:1] == ["solve-field"] and shutil.which("solve-field"):
            subprocess.run(words, capture_output=True, check=True)
            assert Path(words[-1]).with_suffix(".solved").exists(), line


@pytest.fixture(scope="module")
def solved(gaia_index, tmp_path_factory):
    """A folder with the picture that the README's demo leaves."""
    folder = tmp_path_factory.mktemp("solved")
    render_demo(gaia_index, folder / "demo.png")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, gaia_index, solved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(gaia_index.path, tmp_path / "indices" / "gaia_bright")
    shutil.copytree(solved, tmp_path / "solved")
    for language, text in examples(page):
        if language == "sh":
            run_lines(text)
        elif language == "python":
            exec(text, {})
        else:
            rest = {"name": "part", "catalog": {"path": "x"}, "ladder": {"diameter_arcmin": [4, 8]}}
            recipe = indexer.load_recipe(rest | yaml.safe_load(text))
            (tmp_path / f"{recipe.name}.yaml").write_text(text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_readme_needs_no_activated_environment():
    blocks = re.findall(
        r"^```(?:sh|text)\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"), re.MULTILINE | re.DOTALL
    )
    commands = [command for block in blocks for line in block.splitlines() for command in line.split(" && ")]
    assert commands
    assert [command for command in commands if not command.startswith(("python3 ", ".venv/bin/"))] == []


@pytest.mark.parametrize("name", references.PAGES)
def test_references_are_up_to_date(name):
    assert (ROOT / "docs" / name).read_text("utf-8") == references.PAGES[name](), "run: python -m docs.references"


def public_functions():
    for _, name, value, members in references.entries():
        if inspect.isfunction(value) or name in references.CONSTRUCTED:
            yield pytest.param(value, id=name)
        for member_name, member in members.items():
            if inspect.isfunction(member):
                yield pytest.param(member, id=f"{name}.{member_name}")


@pytest.mark.parametrize("function", list(public_functions()))
def test_docstrings_explain_every_parameter(function):
    assert [it.name for it in references.parameters(function) if f"`{it.name}`" not in function.__doc__] == []
