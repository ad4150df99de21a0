"""One headless Chromium for all the tests of reports."""

from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

import designkit as dk
from tests.examples import program

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
LAYOUT_FAULTS = Path(__file__).with_name("layout.js").read_text(encoding="utf-8")
# A phone, A4 within its margins, and a desk.
VIEWS = [(390, "screen"), (672, "print"), (1200, "screen")]
MATHEMATICS = "[...document.querySelectorAll('math')].map(math => math.textContent).join('')"
DEAD_LINKS = "[...document.links].map(link => link.hash).filter(hash => !document.getElementById(hash.slice(1)))"
# Chromium would lay a report out and paint it a dozen times while it loads and the window changes. So its content is
# held back but for the moments at which it is measured, and shown for good once that is done.
HOLD_BACK = """
    window.curtain = new CSSStyleSheet();
    curtain.replaceSync("main { content-visibility: hidden }");
    if (performance.getEntriesByType("navigation")[0]?.type !== "reload") document.adoptedStyleSheets = [curtain];
"""
FAULTS_WHEN_SHOWN = f"""(again) => {{
    document.adoptedStyleSheets = [];
    const faults = ({LAYOUT_FAULTS})();
    if (!document.querySelector("h1").checkVisibility()) faults.push("nothing is shown");
    if (again) document.adoptedStyleSheets = [curtain];
    return faults;
}}"""


@pytest.fixture(scope="module")
def browser():
    path = program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=[*QUIET, "--disable-gpu"])


@pytest.fixture(scope="module")
def tab(browser):
    """A page, with the list of its requests and errors. A new one for each test would take longer than the test."""
    page, requests = browser.new_page(offline=True), []
    page.add_init_script(HOLD_BACK)
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: requests.append(error))
    return page, requests


@pytest.fixture
def opened(tab, tmp_path):
    """Open a subject's report, and hold it to what every report promises."""
    page, requests = tab

    def open_report(subject):
        path = tmp_path / "report.html"
        dk.write_report(subject, path)
        page.goto(path.as_uri())
        assert requests == [path.as_uri()]
        assert page.locator("img, merror").count() == 0
        assert "\\" not in page.evaluate(MATHEMATICS)
        assert page.evaluate(DEAD_LINKS) == []
        page.evaluate("document.querySelectorAll('details').forEach(fold => fold.open = true)")
        for width, media in VIEWS:
            page.emulate_media(media=media)
            page.set_viewport_size({"width": width, "height": 900})
            assert page.evaluate(FAULTS_WHEN_SHOWN, (width, media) != VIEWS[-1]) == [], f"at {width} px"
        assert page.locator("script").count() == 1 + 2 * page.locator("#sliders:visible").count()
        return page

    yield open_report
    page.evaluate("document.documentElement.remove()")  # a blank page would cost a new process
    requests.clear()


@pytest.fixture
def first_screen(opened, monkeypatch):
    """The same without the later sections, whose figures are slow to draw."""
    monkeypatch.setattr("designkit.report.contents.sections", lambda _: [])
    return opened
