"""The colours and labels that all figures share."""

import textwrap
from collections import Counter
from collections.abc import Iterable

import numpy as np

# The two ends of ColorBrewer's RdBu, which stay apart with every common colour blindness.
SENSITIVE, RESISTANT = "#b2182b", "#2166ac"
INK, GREY, PALE, FAINT, WASH = "#22272e", "#7b838c", "#b4bac1", "#e4e7eb", "#f3f4f6"
# Okabe and Ito's colours for clusters and chains. Their blue and red come last: those two mean a direction.
PALETTE = ("#009e73", "#e69f00", "#8c6bb1", "#56b4e9", "#cc79a7", "#555555", "#0072b2", "#d55e00")
SHARES = "Greens"  # the colour map of probabilities and shares
_GOLDEN = (5**0.5 - 1) / 2


def colour(position: int) -> str:
    return PALETTE[position % len(PALETTE)]


def jitter(count: int) -> np.ndarray:
    """Offsets from -0.5 to 0.5 that spread points evenly, and the same way every time."""
    return np.arange(count) * _GOLDEN % 1 - 0.5


def label(name: object, width: int = 36, lines: int = 1) -> str:
    """A user's text, fit to be drawn: at most `lines` lines of `width` characters."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    rows = textwrap.wrap(text, width) if lines > 1 else [text]
    if len(rows) > lines or lines == 1:
        rows[lines - 1 :] = [_shorten(" ".join(rows[lines - 1 :]), width)]
    return "\n".join(rows)


def labels(names: Iterable[object], width: int = 36, lines: int = 1) -> list[str]:
    """As `label`; different names that would look the same once shortened are numbered."""
    texts = [str(name) for name in names]
    short = {text: label(text, width, lines) for text in texts}
    uses = Counter(short.values())
    numbers = Counter[str]()
    for text, shown in short.items():
        if uses[shown] > 1:
            numbers[shown] += 1
            short[text] = f"{shown} #{numbers[shown]}"
    return [short[text] for text in texts]


def _shorten(text: str, width: int) -> str:
    tail = width // 4  # the end often tells names apart: `_mut`, or a drug's ID
    return text if len(text) <= width else f"{text[: width - tail - 1]}…{text[len(text) - tail :]}"
