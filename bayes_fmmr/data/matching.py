"""Finding the lines, features and drugs of one screen in another, which may spell them differently."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import listing
from bayes_fmmr.data.drugs import find_drugs
from bayes_fmmr.data.labels import plain, positions
from bayes_fmmr.errors import InputError

_APPENDED_ID = re.compile(r" \(\d+\)$")  # as `label_drugs` writes it


def match_labels(wanted: pd.Index, among: pd.Index) -> np.ndarray:
    """Where each label stands among the others, or -1. Case and punctuation count only to tell two apart."""
    found = np.array(positions(wanted, among))
    missing, free = np.flatnonzero(found < 0), np.setdiff1d(np.arange(len(among)), found)
    places = _by_spelling(among, free)
    for spelling, position in _by_spelling(wanted, missing).items():
        found[position] = places.get(spelling, -1)
    return found


def _by_spelling(labels: pd.Index, chosen: np.ndarray) -> dict[str, int]:
    """Those with a letter, and a plain spelling that is theirs alone."""
    spellings = pd.Series([plain(label) for label in labels[chosen]], chosen, object).drop_duplicates(
        keep=False
    )
    return {text: position for position, text in spellings.items() if text and not text.isdigit()}


def match_drugs(
    names: pd.Series, others: pd.Series, info: pd.DataFrame | None, same: Mapping[Any, Any] | None
) -> dict[Any, list[Any]]:
    """For each drug, the labels of those in the other screen that are the same compound.

    Both Series give names by label, and `info` is the other screen's. An equal label wins over an equal name,
    and `same`, which has the user's pairs, over both.
    """
    if not isinstance(same, Mapping | None):
        raise InputError(f"same_drugs must be a dict, such as {{'Dactolisib': 'BEZ235'}}, not {same!r}.")
    by_name: dict[str, list[Any]] = {}
    for label, name in others.items():
        for spelling in _spellings(label, name):
            by_name.setdefault(spelling, []).append(label)
    found = {}
    for (label, name), place in zip(names.items(), positions(names.index, others.index), strict=True):
        alike = [other for spelling in _spellings(label, name) for other in by_name.get(spelling, [])]
        found[label] = [others.index[place]] if place >= 0 else list(dict.fromkeys(alike))
    for ours, theirs in (same or {}).items():
        meant = [label for label, name in names.items() if plain(ours) in _spellings(label, name)]
        for label in meant or find_drugs([ours], names.index, None):
            found[label] = find_drugs([theirs], others.index, info).tolist()
    if not any(found.values()):
        raise InputError(
            f"The screens have no drug in common: the first has {listing(names.index, 3)}; the other has "
            f"{listing(others.index, 3)}. Give both a table of drugs' names (drug_info), or pair them with "
            "same_drugs."
        )
    return found


def _spellings(label: Any, name: Any) -> list[str]:
    texts = (plain(_APPENDED_ID.sub("", str(text))) for text in (label, name))
    return [text for text in dict.fromkeys(texts) if text]
