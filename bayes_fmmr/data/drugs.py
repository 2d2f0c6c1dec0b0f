"""Finding drugs by name or ID, in one screen or across two."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from bayes_fmmr.data.account import listing, suggestion
from bayes_fmmr.data.labels import key, plain, positions
from bayes_fmmr.data.matching import all_matches
from bayes_fmmr.errors import InputError

Drugs = str | int | Iterable[str | int]
INFO_COLUMNS = ["id", "name", "target", "pathway"]
_APPENDED_ID = re.compile(r" \(\d+\)$")  # of a name that stands under several


def find_drugs(wanted: Drugs, labels: pd.Index, info: pd.DataFrame | None) -> pd.Index:
    """The labels of the wanted drugs, each given by label, name or ID in any letter case."""
    requests = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    if not requests:
        raise InputError("drugs is empty. Name at least one drug, or leave it out to use them all.")
    found = [
        request if isinstance(request, str) and request in labels else _find_drug(key(request), labels, info)
        for request in requests
    ]
    return pd.Index(list(dict.fromkeys(found)), name=labels.name)


def _find_drug(request: str, labels: pd.Index, info: pd.DataFrame | None) -> Any:
    names = [(key(label), label) for label in labels.tolist()]
    exact = [label for text, label in names if text == request]
    aliases = []
    if info is not None:
        for label, number, name in info[["id", "name"]].reindex(labels).itertuples():
            names += [(key(text), label) for text in (name, number) if pd.notna(text)]
            aliases += [(f"Drug_{key(number)}_IC50", label), (f"{name} ({key(number)})", label)]
    hits = exact or all_matches(request, names + aliases)
    if not hits:
        raise InputError(f"There is no drug {request!r} in the responses. {suggestion(request, dict(names))}")
    if len(hits) > 1:
        raise InputError(
            f"{request!r} stands for {len(hits)} drugs that were screened separately: {listing(hits)}. "
            "Give the full label or the ID of each one that you want."
        )
    return hits[0]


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
