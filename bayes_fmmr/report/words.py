"""The words that pages use for a screen's lines and responses, and names and numbers within a sentence."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import listing
from bayes_fmmr.io.logarithm import were_logged

# For each kind of response and direction: an adjective, a trait, its preposition, and what such lines do.
_PHRASES = {
    ("drug", "sensitive"): ("sensitive", "sensitivity", "to", "are more sensitive to"),
    ("drug", "resistant"): ("resistant", "resistance", "to", "are more resistant to"),
    ("gene", "sensitive"): ("dependent", "dependence", "on", "depend on"),
    ("gene", "resistant"): ("less dependent", "less dependence", "on", "depend less on"),
}


@dataclass(frozen=True)
class Words:
    line: str = "line"  # or "sample" or "patient"
    drug: str = "drug"  # or "gene"
    high_is_sensitive: bool = False
    is_logged: bool = False

    @classmethod
    def of(cls, source: Any) -> "Words":
        """Of a screen or a record."""
        return cls(source.nouns[0], source.nouns[1], source.high_is_sensitive, were_logged(source.account))

    @property
    def lines(self) -> str:
        return f"{self.line}s"

    @property
    def point(self) -> str:
        """What a point of a figure is, where "line" alone could be misread."""
        return "cell line" if self.line == "line" else self.line

    @property
    def drugs(self) -> str:
        return f"{self.drug}s"

    @property
    def scale(self) -> str:
        """Which way the responses run, and their scale if it is not the file's."""
        direction = f"{'high' if self.high_is_sensitive else 'low'} is {self.adjective('sensitive')}"
        return f"natural log, {direction}" if self.is_logged else direction

    def adjective(self, direction: str) -> str:
        return _PHRASES[self.drug, direction][0]

    def trait(self, direction: str) -> str:
        return _PHRASES[self.drug, direction][1]

    @property
    def to(self) -> str:
        """What joins a trait to a response: sensitivity *to* a drug, dependence *on* a gene."""
        return _PHRASES[self.drug, "sensitive"][2]

    def verb(self, direction: str) -> str:
        return _PHRASES[self.drug, direction][3]


def line_labels(lines: pd.Index, names: pd.Series | None) -> np.ndarray:
    """Each line's name where it has one, and otherwise its ID."""
    ids = lines.astype(str).to_numpy(object)
    return ids if names is None else np.where(names.notna(), names.to_numpy(object), ids)


def in_words(names: Any, limit: int = 3) -> str:
    """As `listing`, with "and" before the last name."""
    *first, last = names
    if 0 < len(first) < limit:
        return f"{listing(first, limit)} and {listing([last])}"
    return listing(names, limit)


def show(value: Any) -> str:
    """A cell as text: numbers to three significant figures or to the unit; nothing if it is missing."""
    if isinstance(value, float | np.floating):
        if value != value:
            return ""
        return f"{value:,.0f}" if 100 <= abs(float(value)) < 1e9 else f"{value + 0.0:.3g}"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return "" if value is None or value is pd.NA else str(value)


def signed(value: Any) -> str:
    return show(value).replace("-", "−")
