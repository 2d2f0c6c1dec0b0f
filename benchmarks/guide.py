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

DOCS = Path(__file__).parents[1] / "docs"


def copy_inputs(data: Path, folder: Path) -> None:
    """Put the real files where the page expects them."""
    for file in (data / "gdsc-v17").iterdir():
        shutil.copyfile(file, folder / file.name)
    later = pd.read_csv(
        data / "gdsc2" / "GDSC2_fitted_dose_response_all.csv.gz"
    )  # all would take a minute to write
    later[later["DRUG_NAME"].isin(["Dabrafenib", "PLX-4720", "Gefitinib"])].to_excel(
        folder / "GDSC2.xlsx", index=False
    )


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


if __name__ == "__main__":
    found = run_page()
    keep(bf.plot.forest(found["fit"]), "forest")
    keep(bf.plot.evidence(found["fit"], "BRAF_mut", "Dabrafenib"), "gdsc")
    keep(bf.plot.cluster_responses(found["gated"]), "clusters")
