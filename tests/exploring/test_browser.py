"""The page itself, in a headless Chromium that can reach nothing but loopback."""

import shutil
from functools import partial

import pytest
from explore_support import MARKUP, PANEL, edit, school, towns
from selenium import webdriver
from selenium.webdriver import Keys
from selenium.webdriver.support.wait import WebDriverWait

import pompdsl
from pompdsl.exploring import session

CHROMIUM, DRIVER = shutil.which("chromium"), shutil.which("chromedriver")
pytestmark = pytest.mark.skipif(not (CHROMIUM and DRIVER), reason="needs chromium and chromedriver")


class Browser(webdriver.Chrome):
    def find(self, selector):
        return self.find_element("css selector", selector)

    def text(self, selector):
        return self.execute_script("return document.querySelector(arguments[0])?.textContent ?? ''", selector)

    def until(self, condition):
        return WebDriverWait(self, 100, 0.2).until(lambda _: condition())

    def settle(self):
        self.until(
            lambda: self.text("#conditional svg") and not self.text(".stale") and self.text("#equations")
        )


@pytest.fixture(scope="module")
def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    for flag in (
        "headless=new",
        "no-sandbox",
        "disable-gpu",
        "disable-dev-shm-usage",
        "window-size=1440,1000",
    ):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.set_capability("goog:loggingPrefs", {"browser": "WARNING"})
    with Browser(options, webdriver.ChromeService(DRIVER)) as browser:
        yield browser


@pytest.fixture
def browser(chromium):
    yield chromium
    assert (
        chromium.get_log("browser") == []
    )  # which would list a script's error, or a request that was blocked


def test_a_modeller_slides_edits_fits_and_copies(browser, tmp_path, monkeypatch):
    monkeypatch.setattr(session, "fit", partial(pompdsl.fit, effort=0.01))
    path = school(tmp_path)
    with pompdsl.explore(path, seed=1, threads=1) as explorer:
        browser.get(explorer.url)
        browser.settle()
        assert (
            browser.find("#equations svg").is_displayed() and browser.find("#equations math").is_displayed()
        )
        assert len(browser.find_elements("css selector", ".large .point")) == 14

        def median():
            return browser.execute_script("return [...document.querySelector('.plot').data[2].y]")

        before = median()
        browser.find("[aria-label=Beta]").send_keys(Keys.END)
        browser.until(lambda: median() != before)
        assert median()[2] > 10 * before[2] and explorer.model.params["Beta"] > 5

        browser.find("[aria-label='Value of rho']").send_keys(Keys.HOME, "1", Keys.ENTER)
        browser.until(lambda: "cannot be 10.9" in browser.find("#refusal").text)
        assert browser.find("[aria-label='Value of rho']").get_property("value") == "0.9"

        edit(path, "at Beta", "at Bata")
        assert browser.until(lambda: browser.text(".line .error")) == "Bata"
        assert "Did you mean Beta?" in browser.find(".line:has(.error) + .note").text
        edit(path, "at Bata", "at Beta")
        browser.until(lambda: browser.text("#status") == "No problems")

        for name in ("mu_I", "rho"):
            browser.find(f"[aria-label='Hold {name}']").click()
        browser.find("#nearby").click()
        browser.find("#fit").click()
        browser.until(lambda: "log likelihood" in browser.text("#fit-outcome"))
        browser.set_permissions("clipboard-read", "granted")
        browser.find("#copy").click()
        browser.until(lambda: browser.text("#copy") == "Copied")
        copied = browser.execute_script("return navigator.clipboard.readText()")
        assert copied.startswith(f"param Beta = {explorer.fit.params['Beta']:.7g}    positive")
    browser.until(lambda: browser.text("#status") == "Stopped")


def test_names_and_labels_stay_text_in_a_notebooks_frame(browser, tmp_path):
    text = f"# {MARKUP}\n{PANEL}param `{MARKUP} unused` = 1\nlet `{MARKUP}!` = 2*death\n"
    path = towns(tmp_path, text.replace("X", f"`<b>X</b>{MARKUP}`"))
    with pompdsl.explore(pompdsl.load(path), seed=1, threads=1) as explorer:
        (tmp_path / "notebook.html").write_text(explorer._repr_html_())
        browser.get((tmp_path / "notebook.html").as_uri())
        browser.switch_to.frame(0)
        browser.settle()
        browser.find("#unit option:last-child").click()
        browser.until(lambda: browser.text("#fit-alone") == f"Fit {MARKUP}")
        browser.settle()
        for selector in [
            "#unit",
            "#sliders",
            "#derived",
            "#series",
            "#plots",
            "#lines",
            "#listing",
            ".line~.note",
            "#equations",
        ]:
            assert MARKUP in browser.text(selector), selector
        assert not browser.find_elements("css selector", "img, b")
