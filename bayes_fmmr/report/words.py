"""Names and numbers within a sentence."""

from typing import Any

from bayes_fmmr.data.account import listing
from bayes_fmmr.report.page import show


def in_words(names: Any, limit: int = 3) -> str:
    """As `listing`, with "and" before the last name."""
    *first, last = names
    return (
        f"{listing(first, limit)} and {listing([last])}" if 0 < len(first) < limit else listing(names, limit)
    )


def signed(value: Any) -> str:
    return show(value).replace("-", "−")
