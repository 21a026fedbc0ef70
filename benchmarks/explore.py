"""How long `pompdsl explore` takes from a slider's move to the new plots, in headless Chromium.

python benchmarks/explore.py [MODEL]
"""

import shutil
import statistics
import sys
import time

from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

import pompdsl

MOVES = 30
READY = "return document.querySelector('#conditional svg') && document.querySelector('#equations h4')"
MOVING = """
const [count, finish] = arguments;
const slider = document.querySelector("[type=range]");
const painted = (plot) =>
  new Promise((done) => plot.once("plotly_afterplot", () => setTimeout(() => done(performance.now()))));
(async () => {
  const times = [];
  for (let k = 0; k < count; k++) {
    const ends = [[...document.querySelectorAll(".plot")].at(-1), document.getElementById("conditional")].map(painted);
    const start = performance.now();
    slider.value = 85 + k;
    slider.dispatchEvent(new Event("input"));
    times.push((await Promise.all(ends)).map((end) => end - start));
  }
  finish(times);
})();
"""


def page_seconds(browser: webdriver.Chrome) -> float:
    metrics = browser.execute_cdp_cmd("Performance.getMetrics", {})["metrics"]
    return next(each["value"] for each in metrics if each["name"] == "ThreadTime")


def main(model: str = "boarding_school") -> None:
    options = webdriver.ChromeOptions()
    for flag in ("headless=new", "no-sandbox", "disable-gpu", "window-size=1440,1000"):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with pompdsl.explore(model, seed=1, threads=1) as page, webdriver.Chrome(options, service) as browser:
        browser.get(page.url)
        browser.set_script_timeout(150)
        WebDriverWait(browser, 120).until(lambda _: browser.execute_script(READY))
        browser.execute_cdp_cmd("Performance.enable", {})
        time.sleep(2)
        server, client = time.process_time(), page_seconds(browser)
        times = browser.execute_async_script(MOVING, MOVES)
        server, client = time.process_time() - server, page_seconds(browser) - client
    for what, each in zip(("simulations", "likelihood"), zip(*times, strict=True), strict=True):
        print(f"To the new {what}: median {statistics.median(each):.0f} ms, slowest {max(each):.0f} ms")
    print(f"CPU time of a move: server {1000 * server / MOVES:.0f} ms, page {1000 * client / MOVES:.0f} ms")


if __name__ == "__main__":
    main(*sys.argv[1:])
