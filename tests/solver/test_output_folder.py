"""What a solve may replace and remove in its output folder. All the pictures and lists are simulated."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image

from solver import delivery
from solver.batch import BatchTask, solve_batch
from solver.files import read_file, solve_files
from solver.options import SolveOptions
from solver.output import stems
from solver.output.kinds import SolvedFile, write_output
from tests.skies import camera, field, starry_picture

WIDTH, HEIGHT = 400, 300
EVERY_KIND = ("wcs", "match_table", "image", "plot", "head")
ENDINGS = (".head", ".matches.csv", ".solved.fits", ".solved.png", ".wcs")
CLOUD = np.full((HEIGHT, WIDTH), 200, np.float32)


@pytest.fixture(scope="module")
def pixels(gaia_stars):
    """A picture of each of three right ascensions."""
    stars = {ra: field(gaia_stars, camera(ra, 0, 100, WIDTH, HEIGHT), 40) for ra in (10, 120, 200)}
    return {ra: starry_picture(xy, WIDTH, HEIGHT).astype(np.float32) for ra, xy in stars.items()}


@pytest.fixture
def expose(pixels, tmp_path, monkeypatch):
    """Save pictures in the current folder, each in an HDU of its own. None stands for cloud."""
    monkeypatch.chdir(tmp_path)

    def expose(name, *ras):
        Path(name).parent.mkdir(exist_ok=True)
        images = [pixels.get(ra, CLOUD) for ra in ras]
        hdus = [fits.PrimaryHDU(), *map(fits.ImageHDU, images)] if ras[1:] else [fits.PrimaryHDU(images[0])]
        fits.HDUList(hdus).writeto(name, overwrite=True)

    return expose


@pytest.fixture
def solve(gaia_index):
    def solve(*names, kinds=("wcs",), out=".", force=False, **options):
        task = BatchTask(SolveOptions(**options), Path(out), kinds, force=force)
        return [outcome.as_json() for outcome in solve_batch(list(map(Path, names)), [gaia_index.path], task, 1)]

    return solve


def contents(folder="."):
    return {path.name: path.read_bytes() for path in sorted(Path(folder).iterdir()) if not path.is_dir()}


def names(folder="."):
    return sorted(path.name for path in Path(folder).iterdir())


def ra_of(path):
    return round(fits.getheader(path)["CRVAL1"])


@pytest.mark.parametrize("ending", [*ENDINGS, ".failed.png"])
def test_a_foreign_file_is_refused_before_the_solve_and_replaced_with_force(expose, solve, monkeypatch, ending):
    expose("m.fits", 10)
    Path(f"m{ending}").write_text("another program's")
    before = contents()
    with monkeypatch.context() as patch:
        patch.setattr("solver.solver.Solver.results", None)
        (line,) = solve("m.fits", kinds=EVERY_KIND)
    assert (line["status"], "force" in line["reason"], contents()) == ("bad_input", True, before)
    assert solve("m.fits", kinds=EVERY_KIND, force=True)[0]["status"] == "solved"
    assert (Path(f"m{ending}").read_bytes() == b"another program's") == (ending == ".failed.png")


def test_a_file_that_comes_during_the_solve_is_kept(expose, solve, monkeypatch):
    def with_a_rival(*arguments):
        Path("m.wcs").write_text("a quicker program's")
        return write_output(*arguments)

    expose("m.fits", 10)
    monkeypatch.setattr(delivery, "write_output", with_a_rival)
    (line,) = solve("m.fits", kinds=("wcs", "head"))
    assert (line["status"], "wcs" in line, names()) == ("not_written", False, ["m.fits", "m.wcs"])
    assert Path("m.wcs").read_text() == "a quicker program's"


@pytest.mark.parametrize("then", ["cloud", "cut short", "another field"])
def test_no_output_of_an_earlier_picture_is_left(expose, solve, then):
    expose("m.fits", 10, 120)
    solve("m.fits", kinds=EVERY_KIND, hdu="all")
    assert len(names()) == 9
    shutil.copy("m.hdu1.wcs", "m.kept.wcs")
    expose("m.fits", 200 if then == "another field" else None)
    if then == "cut short":
        os.truncate("m.fits", 5000)
    (line,) = solve("m.fits")
    assert len(line["removed"]) == 8
    assert names() == ["m.fits", "m.kept.wcs", *["m.wcs"] * (then == "another field")]


def test_a_new_picture_in_a_large_file_is_noticed_by_its_pixels_and_not_by_its_date(expose, solve):
    def save(ra):
        expose("m.fits", ra)
        fits.append("m.fits", np.zeros((1500, 1000), np.float32), fits.Header({"EXTNAME": "WHT"}))

    save(10)
    solve("m.fits", kinds=("wcs", "head"))
    os.utime("m.head", (1, 1))
    assert "removed" not in solve("m.fits")[0]
    save(120)
    os.utime("m.fits", (0, 0))
    assert solve("m.fits")[0]["removed"] == ["m.head", "m.wcs"]


def test_the_outputs_of_an_unchanged_or_absent_picture_stay(expose, solve):
    expose("m.fits", 10)
    solve("m.fits", kinds=EVERY_KIND)
    before = contents()
    assert solve("m.fits")[0]["status"] == "solved"
    assert solve("m.fits", hdu=7)[0]["status"] == "bad_input"
    (line,) = solve("m.fits", scale_arcsec_px=(0.001, 0.002))
    assert (line["status"], line["notice_codes"]) == ("no_tier_for_scale", ["earlier_solution"])
    assert contents() == before
    Path("m.fits").unlink()
    solve("m.fits", force=True)
    assert names() == [f"m{ending}" for ending in ENDINGS]


def test_a_wcs_says_which_image_it_holds_for_and_does_not_outlast_another_choice(expose, solve, pixels):
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(np.stack([CLOUD, pixels[10]]))]).writeto("cube.fits")
    solve("cube.fits", plane=1)
    header = fits.getheader("cube.wcs")
    assert (header["SOLHDU"], header["SOLPLANE"]) == (1, 1)
    assert solve("cube.fits", plane=0)[0]["removed"] == ["cube.wcs"]


def test_the_plot_of_a_failure_has_its_own_name_and_goes_with_a_solution(expose, solve):
    expose("m.fits", 10)
    assert solve("m.fits", kinds=("wcs", "plot"), scale_arcsec_px=(0.001, 0.002))[0]["plot"] == "m.failed.png"
    solve("m.fits")
    assert names() == ["m.fits", "m.wcs"]


def test_inputs_of_one_stem_keep_their_own_names_in_any_order(expose, solve):
    for name, ra in {"a/img.fits": 10, "b/img.fits": 120, "c/IMG.fits": 200}.items():
        expose(name, ra)

    def written(*files):
        return [line["wcs"] for line in solve(*files, out="o")]

    assert written("a/img.fits", "b/img.fits") == ["o/img.wcs", "o/img-2.wcs"]
    assert written("b/img.fits") == ["o/img-2.wcs"]
    assert written("c/IMG.fits", "c/../b/img.fits", Path("a/img.fits").absolute()) == [
        "o/IMG-3.wcs",
        "o/img-2.wcs",
        "o/img.wcs",
    ]
    assert [ra_of(f"o/{name}") for name in names("o")] == [200, 120, 10]


def test_a_later_run_never_takes_the_name_of_another_input(expose, solve):
    expose("a/img.fits", 10)
    expose("b/img.fits", 120)
    solve("a/img.fits", kinds=EVERY_KIND, out="o")
    before = contents("o")
    assert "another input" in solve("b/img.fits", out="o")[0]["reason"]
    assert contents("o") == before
    solve("b/img.fits", out="o", force=True)
    assert (names("o"), ra_of("o/img.wcs")) == (["img.wcs"], 120)


def test_force_lets_no_input_replace_the_output_of_another_in_the_same_run(expose, solve):
    expose("m.fits", 10, 120)
    expose("m.hdu1.fits", 200)
    assert solve("m.fits", "m.hdu1.fits", hdu="all", force=True)[-1]["status"] == "bad_input"
    assert ra_of("m.hdu1.wcs") == 10


def test_outputs_show_no_folder_and_are_still_ours_when_moved_with_their_input(expose, solve):
    expose("private-night/m.fits", 10)
    solve(Path("private-night/m.fits").absolute(), kinds=EVERY_KIND, out="private-night/o")
    before = contents("private-night/o")
    assert not any(b"private" in content for content in before.values())
    Path("private-night").rename("archive")
    assert solve("archive/m.fits", kinds=EVERY_KIND, out="archive/o")[0]["status"] == "solved"
    assert contents("archive/o") == before


def test_a_link_is_one_input_wherever_it_leads(expose, solve):
    for ra in (10, 120):
        expose(f"raw/{ra}.fits", ra)
        Path("latest.fits").unlink(missing_ok=True)
        Path("latest.fits").symlink_to(f"raw/{ra}.fits")
        assert ra_of(solve("latest.fits")[0]["wcs"]) == ra


def test_a_rerun_over_everything_passes_over_our_outputs(expose, solve, run_here, gaia_index):
    expose("m.fits", 10)
    solve("m.fits", kinds=EVERY_KIND)
    before = contents()
    done = run_here("solve", *names(), "--index", gaia_index.path, "--copy", "--plot")
    assert (done.stdout.count("passed over: it is an output of m.fits"), contents()) == (5, before)
    _, copy = solve("m.fits", "m.solved.fits", verify=True)
    assert copy["header_offset_px"] < 0.01
    (line,) = solve("m.solved.fits", kinds=EVERY_KIND)
    assert (line["image"], line["plot"]) == ("m.solved.again.fits", "m.solved.again.png")


def test_force_replaces_no_input(expose, solve):
    expose("m.fits", 10)
    expose("m.solved.fits", 120)
    Path("link.fits").symlink_to("m.solved.fits")
    before = Path("m.solved.fits").read_bytes()
    for other in ("m.solved.fits", "link.fits"):
        assert solve("m.fits", other, kinds=("wcs", "image"), force=True)[0]["image"] == "m-2.solved.fits"
    assert Path("m.solved.fits").read_bytes() == before


def test_outputs_without_a_stamp_are_taken_only_beside_their_one_possible_input(expose, solve, gaia_solver):
    expose("m.fits", 10)
    file = read_file(Path("m.fits"), SolveOptions())
    (outcomes,) = solve_files(gaia_solver, [file], SolveOptions())
    Path("o").mkdir()
    for kind in EVERY_KIND:
        for stem in ("m", "o/m"):
            write_output(kind, Path(stem), SolvedFile(outcomes, lambda: file.frames, gaia_solver.tiers))
    assert "does not name" in solve("m.fits", out="o")[0]["reason"]
    Image.new("L", (9, 9)).save("m.jpg")
    assert "does not name" in solve("m.fits")[0]["reason"]
    Path("m.jpg").unlink()
    lines = solve(*contents(), kinds=EVERY_KIND)
    assert ([line["status"] for line in lines], lines[0]["wcs"]) == (["solved", *["passed_over"] * 5], "m.wcs")


def test_naming_takes_work_in_proportion_to_the_files(tmp_path, monkeypatch):
    looks = []
    monkeypatch.setattr(stems.Listing, "stamped", lambda _, stem: looks.append(stem) or {})
    named = stems.named_inputs([tmp_path / f"{n}" / "s.csv" for n in range(500)], stems.Listing(tmp_path))
    assert len({each.stem for each in named}) == 500
    assert len(looks) < 1000


def test_of_two_runs_at_once_only_one_gets_a_name(expose, solve, monkeypatch):
    both_admitted, admitted = threading.Barrier(2), delivery.Delivery.admitted
    monkeypatch.setattr(delivery.Delivery, "admitted", lambda *given: (admitted(*given), both_admitted.wait())[0])
    lines = []
    for ra in (10, 120):
        expose(f"{ra}/img.fits", ra)
    runs = [threading.Thread(target=lambda ra=ra: lines.extend(solve(f"{ra}/img.fits", out="o"))) for ra in (10, 120)]
    for run in runs:
        run.start()
    for run in runs:
        run.join()
    loser, winner = sorted(lines, key=lambda line: line["status"])
    assert (loser["status"], winner["status"]) == ("not_written", "solved")
    assert (names("o"), ra_of("o/img.wcs")) == (["img.wcs"], round(winner["ra_deg"]))


# The first file hangs in the middle of its last output. The signal comes once the last file has been published.
HANGING = """
import os, signal, sys, threading
from indexer.cli import main
from solver import delivery

number, write, conclude = int(sys.argv.pop()), delivery.write_output, delivery.Delivery._conclude
hanging = threading.Event()

def writing(kind, stem, solved):
    outcomes = write(kind, stem, solved)
    if (stem.name, kind) == ("slow", "head"):
        hanging.set()
        threading.Event().wait()
    if stem.name != "slow":
        hanging.wait()
    return outcomes

def concluding(self, outcomes):
    if self.named.stem.name == "last":
        os.kill(os.getpid(), number)
    conclude(self, outcomes)

delivery.write_output, delivery.Delivery._conclude = writing, concluding
signal.signal(signal.SIGINT, signal.default_int_handler)
main()
"""


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_reports_every_file_that_it_wrote_and_leaves_no_draft(expose, solve, gaia_index, number):
    files = {"slow.fits": 10, "next.fits": 120, "last.fits": 200}
    for name, ra in files.items():
        expose(name, ra)
    words = ["solve", *files, "--index", gaia_index.path, "--out", "o", "--json", "--threads", "2"]
    words += ["--copy", "--plot", "--matches", "--head", str(number.value)]
    command = [sys.executable, "-c", HANGING, *words]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, check=False)
    written = [f"{stem}{ending}" for stem in ("last", "next") for ending in ENDINGS]
    if number == signal.SIGKILL:
        assert any(name.startswith(".") for name in names("o"))
        solve("next.fits", out="o")
    else:
        lines = list(map(json.loads, done.stdout.splitlines()))
        assert (done.returncode, done.stderr.splitlines()[-1]) == (128 + number, "interrupted")
        assert sorted(Path(line[kind]).name for line in lines for kind in EVERY_KIND) == written
    assert names("o") == written
