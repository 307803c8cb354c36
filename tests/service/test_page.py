"""The page in headless Chromium."""

import shutil

import pytest

import solver
from indexer.signature import SIGNATURE
from tests.service.clients import KEY, PATIENCE_S, serving, wcs_of
from tests.skies import worst_miss_px

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")]

_FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
_DROP = """([name, text]) => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([text], name));
    document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
}"""


@pytest.fixture
def page():
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=_FLAGS)
        page = browser.new_page()
        page.set_default_timeout(1000 * PATIENCE_S)
        yield page
        browser.close()


@pytest.fixture
def reported_site(gaia_index, tmp_path):
    """With a key, and with an index that has a short page for a report."""
    index = shutil.copytree(gaia_index.path, tmp_path / "index")
    (index / "report").mkdir(exist_ok=True)
    (index / "report" / "index.html").write_text(f"<title>{SIGNATURE}</title><p>From {tmp_path}/stars.csv</p>")
    (tmp_path / "jobs").mkdir()
    with serving(solver.Solver(index), tmp_path / "jobs", KEY) as site:
        yield site


def test_the_page_with_a_key_wide_and_narrow(page, reported_site, scene):
    addresses, faults = [], []
    page.on("request", lambda request: addresses.append(request.url))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: "Content Security" in message.text and faults.append(message.text))
    page.goto(reported_site.url)
    page.fill("#key", KEY)
    page.press("#key", "Enter")
    page.wait_for_selector("#drop")

    name = "<img src=x onerror=alert(1)>.png"
    page.set_input_files("#file", {"name": name, "mimeType": "image/png", "buffer": scene.png})
    page.wait_for_selector("#overlay")
    assert (page.inner_text("#verdict"), page.inner_text("#name")) == ("Solved", name)
    assert "05h 32m 0" in page.inner_text("#facts") or "05h 31m 59" in page.inner_text("#facts")
    with page.expect_download() as download:
        page.click("text=Download WCS")
    assert worst_miss_px(wcs_of(download.value.path().read_bytes()), scene.truth) < 0.3

    page.set_viewport_size({"width": 360, "height": 740})
    page.get_by_label("Least scale").fill("0.1")
    page.get_by_label("Greatest scale").fill("0.2")
    page.evaluate(_DROP, ["stars.csv", scene.csv.decode()])
    page.wait_for_selector("#result.failed")
    assert page.inner_text("#reason").startswith("No tier for this scale")
    assert page.inner_text("#advice").startswith("Check the hint")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    assert "gaia" in page.inner_text("#indices")
    page.goto(reported_site.url + page.get_attribute("#indices a", "href"))
    assert page.inner_text("p") == "From …/stars.csv"
    assert [address for address in addresses if not address.startswith(reported_site.url)] == faults == []
