"""The colours and labels that all figures share."""

import textwrap
from collections import Counter
from collections.abc import Iterable
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, Normalize
from matplotlib.rcsetup import cycler

# The two ends of ColorBrewer's RdBu, which stay apart with every common colour blindness.
SENSITIVE, RESISTANT = "#b2182b", "#2166ac"
INK, GREY, FAINT = "#22272e", "#7b838c", "#e4e7eb"
# Okabe and Ito's colours for clusters and chains. Their blue and red come last: those two mean a direction.
PALETTE = ("#009e73", "#e69f00", "#8c6bb1", "#56b4e9", "#cc79a7", "#555555", "#0072b2", "#d55e00")
SHARES = "Greens"  # the colour map of probabilities and shares
CORRELATIONS = "PuOr_r"
WIDTH = 9.0  # inches: a figure as wide as the page

# Reports are drawn under these settings, whatever the user's own are.
SETTINGS: dict[Any, Any] = {
    "font.size": 9.5,
    "font.family": ["DejaVu Sans", "sans-serif"],
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.prop_cycle": cycler(color=PALETTE),
    "legend.frameon": False,
    "svg.fonttype": "none",  # the browser draws the text, in any script
    "text.hinting": "no_hinting",  # hinted text measures narrower than the browser draws it, and is cut off
    "svg.hashsalt": "bayes-fmmr",
}


def colour(position: int) -> str:
    return PALETTE[position % len(PALETTE)]


def effect_colours(values: np.ndarray, high_is_sensitive: bool) -> tuple[Colormap, Normalize]:
    """White at zero, red where an effect means sensitive and blue where it means resistant."""
    limit = float(np.nanmax(np.abs(values), initial=0.0)) or 1.0
    return mpl.colormaps["RdBu_r" if high_is_sensitive else "RdBu"], Normalize(-limit, limit)


def label(name: object, width: int = 36, lines: int = 1) -> str:
    """A user's text, fit to be drawn: at most `lines` lines of `width` characters, and never mathtext."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    rows = textwrap.wrap(text, width) if lines > 1 else [text]
    if len(rows) > lines or lines == 1:
        rows[lines - 1 :] = [_shorten(" ".join(rows[lines - 1 :]), width)]
    # Escaped in the text itself, since tick labels are made afresh under whatever settings hold by then.
    return "\n".join(rows).replace("$", r"\$")


def labels(names: Iterable[object], width: int = 36, lines: int = 1) -> list[str]:
    """As `label`; different names that would look the same once shortened are numbered."""
    texts = [str(name) for name in names]
    short = {text: label(text, width, lines) for text in texts}
    uses, seen = Counter(short.values()), Counter[str]()
    for text, shown in short.items():
        if uses[shown] > 1:
            seen[shown] += 1
            short[text] = f"{shown} #{seen[shown]}"
    return [short[text] for text in texts]


def say(ax: Axes, sentence: str) -> Axes:
    """Put the reason that there is nothing to draw in the figure's place."""
    ax.text(0.5, 0.5, textwrap.fill(sentence, 60), ha="center", va="center", transform=ax.transAxes)
    ax.set_axis_off()
    return ax


def _shorten(text: str, width: int) -> str:
    tail = width // 4  # the end often tells names apart: `_mut`, or a drug's ID
    return text if len(text) <= width else f"{text[: width - tail - 1]}…{text[len(text) - tail :]}"
