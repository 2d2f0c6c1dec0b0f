"""The figures and tables of the simulation study, beside the paper's numbers and the limit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from bayes_fmmr.report.style import FAINT, INK, colour
from bayes_fmmr.system.files import write_file

FOLDER = Path(__file__).parents[1] / "reports" / "paper-study"
# What Liu and Rao print: Web Table 1, and the medians in the text of Web Appendix A.
PAPER_BIC = {
    ("flexmix", 150): 0.32,
    ("flexmix", 450): 0.22,
    ("gEMseplasso", 150): 0.56,
    ("gEMseplasso", 450): 0.88,
}
PAPER_F1 = {("known K", "gEMseplasso"): 0.95, ("known K", "gEMmrce"): 0.95, ("BIC", "gEMseplasso"): 0.93}
MEASURES = {
    "f1": "F1",
    "recall": "Recall (the paper's “specificity”)",
    "precision": "Precision (the paper's “sensitivity”)",
    "sse": "Squared error of the coefficients",
}
PAGE = """# The paper's simulation study

Made by `python -m benchmarks.paper_study`: {count} data sets for each scenario and size, with K = 3,
15 features and 3 drugs. Every method sees the same data sets.{left}

- **limit** is the classifier that knows the true parameters. No fit can be expected to beat it.
- **default** is `FMMR.paper()`. The gEM methods and the other penalties are the files `models/paper-*.toml`.
- **flexmix** is the paper's "EM", with 10 starts, or 3 for each K under BIC.
- **plaid** and **aplaid** run at their default settings, since the paper gives none.

[docs/paper.md](../../docs/paper.md) lists the differences from the paper.

## Scenario 1: no overlap (Web Figure 1)

![Scores without overlap](partition.png)

{partition}

## Scenario 2: 30% of the lines in several clusters (Web Figure 2)

![Scores with overlap](overlap.png)

{overlap}

## K chosen by BIC from 1 to 5 (Web Table 1, Web Figure 3)

{bic}

![Scores with K chosen by BIC](bic.png)

## Three drugs against one (Web Figure 4)

The default method in scenario 2.

![Scores with three drugs and with one](drugs.png)

{drugs}
"""


def write_report(scores: Mapping[Any, dict[str, Any]], n_left: int) -> Path:
    """`scores` has each measure on each data set, by (experiment, scenario, n, method)."""
    table = pd.concat({tuple(case): pd.DataFrame(each) for case, each in scores.items()})
    table = table.rename_axis(["experiment", "scenario", "n", "method", "seed"]).reset_index()
    limits = table.query("method == 'limit'")[["experiment", "scenario", "n", "seed", "f1"]]
    table = table.merge(limits.rename(columns={"f1": "limit"}), how="left")
    known, overlap = table.query("experiment == 'known K'"), table.query("scenario == 'overlap'")
    by_bic = overlap.query("experiment == 'BIC' or (experiment == 'known K' and method == 'limit')")
    drugs = overlap.query("experiment != 'BIC' and method == 'default'")
    drugs = drugs.assign(method=drugs["experiment"].str.replace("known K", "all three").str.replace("_", " "))
    parts = {name: known[known["scenario"] == name] for name in ("partition", "overlap")} | {"drugs": drugs}
    with matplotlib.style.context(["default", {"axes.spines.top": False, "axes.spines.right": False}]):
        for name, part in (parts | {"bic": by_bic.sort_values("experiment", kind="stable")}).items():
            _figure(part).savefig(FOLDER / f"{name}.png", dpi=110)
    tables = {name: _markdown(_recovery_rows(part)) for name, part in parts.items()}
    bic = _markdown(_bic_rows(table.query("experiment == 'BIC'")))
    left = f" **Incomplete:** {n_left} cases are still to run; the command resumes them." if n_left else ""
    write_file(FOLDER / "README.md", PAGE.format(count=table["seed"].nunique(), bic=bic, left=left, **tables))


def _papers_f1(part: pd.DataFrame) -> str:
    case = part.iloc[0]
    printed = (case["scenario"], case["n"]) == ("overlap", 450)
    return str(PAPER_F1.get((case["experiment"], case["method"]), "")) if printed else ""


def _recovery_rows(table: pd.DataFrame) -> list[dict[str, str]]:
    return [
        {
            "n": str(n),
            "Method": method,
            "Median F1": f"{part['f1'].median():.3f}",
            "In the paper": _papers_f1(part),
            "Limit": f"{part['limit'].median():.3f}",
            "Mean shortfall": f"{(part['limit'] - part['f1']).mean():.3f}",
            "Sets short by over 0.05": str((part["limit"] - part["f1"] > 0.05).sum()),
            "Median squared error": f"{part['sse'].median():.2f}",
            "Median seconds": f"{part['seconds'].median():.2f}",
        }
        for n, of_size in table.query("method != 'limit'").groupby("n")
        for method, part in of_size.groupby("method", sort=False)
    ]


def _bic_rows(table: pd.DataFrame) -> list[dict[str, str]]:
    return [
        {
            "Scenario": scenario,
            "n": str(n),
            "Method": method,
            "True K chosen": f"{np.mean(part['k'] == (1 if scenario == 'one cluster' else 3)):.2f}",
            "In the paper": str(PAPER_BIC.get((method, n), "")),
            "Sets with K = 1, 2, 3, 4, 5": ", ".join(map(str, np.bincount(part["k"], minlength=6)[1:])),
            "Median F1": f"{part['f1'].median():.3f}",
            "F1 in the paper": _papers_f1(part),
        }
        for (scenario, n, method), part in table.groupby(["scenario", "n", "method"])
    ]


def _markdown(rows: list[dict[str, str]]) -> str:
    names = [name for name in rows[0] if any(row[name] for row in rows)]
    lines = [names, ["---"] * len(names), *([row[name] for name in names] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _figure(table: pd.DataFrame) -> Figure:
    figure = Figure((9.0, 7.0 if table["method"].nunique() > 5 else 5.5), layout="constrained")
    for ax, (measure, title) in zip(figure.subplots(2, 2).flat, MEASURES.items(), strict=True):
        _boxes(ax, table.query("method != 'limit'") if measure == "sse" else table, measure)
        ax.set(title=title, yscale="log" if measure == "sse" else "linear")
    sizes = [Patch(color=colour(i), label=f"n = {n}") for i, n in enumerate(sorted(table["n"].unique()))]
    figure.legend(handles=sizes, loc="outside upper center", ncols=2)
    return figure


def _boxes(ax: Axes, table: pd.DataFrame, measure: str) -> None:
    methods = table["method"].unique()
    for i, (_, part) in enumerate(table.groupby("n")):
        ax.boxplot(
            [part.loc[part["method"] == method, measure] for method in methods],
            positions=np.arange(len(methods)) + 0.38 * (i - 0.5),
            widths=0.32,
            patch_artist=True,
            boxprops={"facecolor": colour(i), "linewidth": 0.6},
            medianprops={"color": INK},
            flierprops={"markersize": 2},
        )
    slanted = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if len(methods) > 5 else {}
    ax.set_xticks(range(len(methods)), methods, **slanted)
    ax.grid(axis="y", color=FAINT)
