"""The example reports and their picture: `python -m benchmarks.examples`."""

import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

import bayes_fmmr as bf
from bayes_fmmr.cli import demo
from benchmarks.screen_simulation import simulate_screen

ROOT = Path(__file__).parents[1]
REPORTS = ROOT / "reports"


def whole_screen(target: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        bf.analyze(simulate_screen(400, 40, (3, 3, 3)).screen, out=folder)
        shutil.rmtree(target, ignore_errors=True)
        shutil.copytree(folder, target, ignore=shutil.ignore_patterns("fits"))


def picture(report: Path, target: Path) -> None:
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_viewport_size({"width": 1000, "height": 1420})
        page.goto(report.as_uri())
        page.screenshot(path=target)


if __name__ == "__main__":
    screen = demo.labelled_screen(demo.simulate(0), 0)
    picture(bf.FMMR().sample(screen).report(REPORTS / "posterior.html"), ROOT / "docs" / "report.png")
    bf.select_k(bf.FMMR(), screen, method="map").best.report(REPORTS / "map.html")
    whole_screen(REPORTS / "screen")
