"""One headless Chromium for all the tests of reports."""

import pytest
from playwright.sync_api import sync_playwright

import designkit as dk
from tests.examples import program

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def browser():
    path = program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture
def opened(browser, tmp_path):
    """Open a subject's report, and hold it to what every report promises."""
    page, requests = browser.new_page(offline=True), []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", requests.append)

    def open_report(subject):
        path = tmp_path / "report.html"
        dk.write_report(subject, path)
        page.goto(path.as_uri())
        assert requests == [path.as_uri()]
        assert page.locator("img, merror").count() == 0
        assert page.locator("script").count() == 2 * page.locator("#sliders:visible").count()
        assert "\\" not in "".join(page.locator("math").all_text_contents())
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        for width in (390, 1200):
            page.set_viewport_size({"width": width, "height": 900})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        return page

    yield open_report
    page.close()


@pytest.fixture
def first_screen(opened, monkeypatch):
    """The same without the later sections, whose figures are slow to draw."""
    monkeypatch.setattr("designkit.report.html.sections", lambda _: [])
    return opened
