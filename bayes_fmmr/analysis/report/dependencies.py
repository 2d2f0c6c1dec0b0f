"""One map of a screen's lines against its dependencies, which are the gated clusters of all its groups."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import leaves_list, linkage

from bayes_fmmr.analysis.study import Study
from bayes_fmmr.report.figures.canvas import bare, colour_bar
from bayes_fmmr.report.page import new_figure
from bayes_fmmr.report.style import GREY, SHARES, label, labels

_MOST = 60  # dependencies, those with called gates first
_NAMED_SHARE = 0.02  # a cancer type with fewer of the lines has no room for its name


def dependency_map(study: Study, table: pd.DataFrame) -> Figure:
    """Each line's probability of each dependency in `table`, with the lines sorted by cancer type."""
    table = table.head(_MOST)
    chances = np.array(
        [study.groups[row.group].memberships[:, int(row.cluster) - 1] for row in table.itertuples()]
    )
    rows = _alike_together(chances - chances.mean(axis=1, keepdims=True))
    types = sorted(study.cancer_types.items(), key=lambda item: -item[1].sum())
    rest = ~np.any([np.zeros(chances.shape[1], bool), *(mask for _, mask in types)], axis=0)
    blocks = {name: np.flatnonzero(mask) for name, mask in [*types, ("", rest)] if mask.any()}
    lines = np.concatenate([block[_alike_together(chances[:, block].T)] for block in blocks.values()])
    ax = new_figure(2.0 + 0.19 * max(len(table), 5)).add_subplot()
    image = ax.imshow(
        chances[np.ix_(rows, lines)], SHARES, vmin=0, vmax=1, aspect="auto", interpolation="none"
    )
    sizes = np.array([len(block) for block in blocks.values()])
    ends, named = np.cumsum(sizes) - 0.5, sizes >= _NAMED_SHARE * len(lines)
    ax.vlines(ends[:-1], -0.5, len(table) - 0.5, color=GREY, linewidth=0.5)
    ax.set_xticks((ends - sizes / 2)[named], np.array(labels(blocks, 22))[named], rotation=90, size=8)
    names = [
        label((row.sensitive_to or f"resists {row.resistant_to}").replace("; ", ", "), 30)
        + (f" [{label(row.gates.partition('; ')[0], 16)}]" if row.gates else "")
        for row in table.iloc[rows].itertuples()
    ]
    ax.set_yticks(range(len(table)), names, size=8)
    bare(ax)
    colour_bar(ax, image, "Probability")
    return ax.figure  # type: ignore[return-value]


def _alike_together(values: np.ndarray) -> np.ndarray:
    return leaves_list(linkage(values, "ward")) if len(values) > 1 else np.arange(len(values))
