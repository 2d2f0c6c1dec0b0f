"""The leading markers within each cancer type."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_fmmr.model.specification import check_count
from bayes_fmmr.report.by_type import type_effects
from bayes_fmmr.report.figures.canvas import bare, canvas, nothing, write_cells
from bayes_fmmr.report.findings import ranked_effects
from bayes_fmmr.report.style import WIDTH, effect_colours, labels
from bayes_fmmr.results.answers import Results
from bayes_fmmr.statistics.draws import CALL_ERROR_RATE

_MARKERS = 6  # as many as leave room for their names


def tissue_effects(fit: Results, ax: Axes | None = None, *, top: int = 30) -> Axes:
    """The leading markers' effects of one unit in the `top` largest cancer types.

    A cell is coloured where the sign is sure, and empty where the feature does not vary. An arrowhead marks
    an effect that is surely stronger (up) or weaker (down) than in the other types. Brackets hold a type's
    lines, and in a cell those that carry a 0/1 feature and were tested with the drug.

    Args:
        fit: A fit of a screen with tissues.
        ax: The axes to draw on. By default, new ones.
        top: The most cancer types to show.
    """
    check_count("top", top)
    if (table := type_effects(fit)) is None:
        return nothing(ax, "This needs a screen with tissues, and a fit that kept its features' values.")
    if (pairs := shown_pairs(fit)).empty:
        return nothing(ax, "No leading feature varies within a cancer type.")
    table = table.merge(pairs.assign(column=np.arange(len(pairs))))
    sizes = table.groupby("tissue", sort=False)["lines"].max().nlargest(top)
    table["row"] = sizes.index.get_indexer(pd.Index(table["tissue"]))
    table = table[table["row"] >= 0]
    cells = table["row"].to_numpy(), table["column"].to_numpy()
    shades, texts = np.zeros((len(sizes), len(pairs))), np.full((len(sizes), len(pairs)), "", object)
    largest = table["effect"].abs().groupby(table["column"]).transform("max")
    shades[cells] = np.where(table["lfsr"] <= CALL_ERROR_RATE / 2, table["effect"] / largest, 0.0)
    marks = np.where(table["specific"], " ▲", np.where(table["weaker"], " ▼", ""))
    texts[cells] = [
        f"{effect:#.2g}".rstrip(".").replace("-", "−") + mark + ("" if np.isnan(n) else f" ({n:,.0f})")
        for effect, mark, n in zip(table["effect"], marks, table["carriers"], strict=True)
    ]
    ax = canvas(ax, 0.9 + 0.2 * len(sizes), min(WIDTH, 2.6 + 1.25 * len(pairs)))
    palette, scale = effect_colours(np.array([1.3]), fit.record.high_is_sensitive)
    ax.imshow(shades, palette, scale, aspect="auto", interpolation="none")
    write_cells(ax, texts, np.abs(shades) > 0.75)
    names = zip(labels(sizes.index, 20), sizes, strict=True)
    ax.set_yticks(range(len(sizes)), [f"{name} ({size:,})" for name, size in names])
    titles = zip(labels(pairs["feature"], 13, 2), labels(pairs["drug"], 13), strict=True)
    ax.set_xticks(range(len(pairs)), [f"{feature}\n{drug}" for feature, drug in titles], fontsize=8.5)
    ax.xaxis.tick_top()
    bare(ax)
    return ax


def shown_pairs(fit: Results) -> pd.DataFrame:
    """Features and drugs: those that differ between types, and then each leading feature on its best drug."""
    if (table := type_effects(fit)) is None:
        return pd.DataFrame(columns=["feature", "drug"])
    differing = table[table["differs"]].sort_values("p_value", kind="stable")
    leading = ranked_effects(fit).query("leading").merge(table[["feature", "drug"]].drop_duplicates())
    return pd.concat([differing, leading])[["feature", "drug"]].drop_duplicates("feature").head(_MARKERS)
