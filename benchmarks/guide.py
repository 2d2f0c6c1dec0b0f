"""The numbers and figures of docs/guide.md, from that page's own code: `python -m benchmarks.guide`."""

import os
import re
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

import bayes_fmmr as bf
from bayes_fmmr.report.figures.evidence import draw_evidence

DOCS = Path(__file__).parents[1] / "docs"


def copy_inputs(data: Path, folder: Path) -> None:
    """Put the real files where the page expects them."""
    for file in [*(data / "gdsc-v17").iterdir(), data / "ctrpv2" / "aac.csv.gz"]:
        shutil.copyfile(file, folder / file.name)


def run_page() -> dict[str, Any]:
    names: dict[str, Any] = {}
    page = (DOCS / "guide.md").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        copy_inputs(Path(os.environ["BAYES_FMMR_DATA"]), Path(folder))
        with chdir(folder), pd.option_context("display.width", 200, "display.max_columns", None):
            for code in re.findall(r"^```python\n(.*?)^```", page, re.M | re.S):
                exec(code, names)
    return names


def keep(ax: Axes, name: str) -> None:
    (DOCS / "figures").mkdir(exist_ok=True)
    ax.figure.savefig(DOCS / "figures" / f"guide-{name}.png", dpi=120)


def draw(fit: bf.Fit, other: bf.Screen) -> None:
    keep(bf.plot.forest(fit), "forest")
    keep(bf.plot.evidence(fit, "BRAF_mut", "Dabrafenib"), "gdsc")
    names = {"feature": "BRAF_mut", "drug": "Dabrafenib in CTRPv2", "high_is_sensitive": True}
    keep(draw_evidence(other.X["BRAF_mut"], other.Y["DABRAFENIB"], other.tissues, **names), "ctrp")


if __name__ == "__main__":
    found = run_page()
    draw(found["fit"], found["other"])
