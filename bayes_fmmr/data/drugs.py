"""Finding drugs by name or ID, and checking their responses."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing, suggestion
from bayes_fmmr.data.labels import key, plain, positions
from bayes_fmmr.data.matching import all_matches
from bayes_fmmr.errors import InputError

Drugs = str | int | Iterable[str | int]
INFO_COLUMNS = ["id", "name", "target", "pathway"]
CONDITION = "condition"  # while reading: the dose, time or screen that sets a drug's columns apart, or ""
_APPENDED_ID = re.compile(r" \(\d+\)$")  # as `label_drugs` writes it


def find_drugs(wanted: Drugs, labels: pd.Index, info: pd.DataFrame | None) -> pd.Index:
    """The labels of the wanted drugs, each given by label, name or ID in any letter case."""
    requests = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    if not requests:
        raise InputError("drugs is empty. Name at least one drug, or leave it out to use them all.")
    if all(isinstance(request, str) and request in labels for request in requests):
        return pd.Index(list(dict.fromkeys(requests)), name=labels.name)
    spellings = [(key(label), label) for label in labels]
    if info is not None:
        for column in ("name", "id"):
            spellings += [(key(text), label) for label, text in info[column].reindex(labels).dropna().items()]
        numbered = info[["id", "name"]].reindex(labels).dropna(subset="id")
        for label, number, name in numbered.itertuples():
            spellings += [(f"Drug_{key(number)}_IC50", label), (f"{name} ({key(number)})", label)]
    found = [_find_drug(key(request), spellings, len(labels)) for request in requests]
    return pd.Index(list(dict.fromkeys(found)), name=labels.name)


def _find_drug(request: str, spellings: list[tuple[str, Any]], n_labels: int) -> Any:
    """The first `n_labels` spellings are the labels themselves."""
    hits = [label for text, label in spellings[:n_labels] if text == request] or all_matches(
        request, spellings
    )
    if len(hits) > 1:
        raise InputError(
            f"{request!r} stands for {len(hits)} drugs that were screened separately: {listing(hits)}. "
            "Give the full label or the ID of each one that you want."
        )
    if not hits:
        others = [text for text, _ in spellings[n_labels:] if not re.match(r"Drug_|.*\)$", text)]
        hint = suggestion(request, [text for text, _ in spellings[:n_labels]] + others)
        raise InputError(f"There is no drug {request!r} in the responses. {hint}")
    return hits[0]


def label_drugs(info: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Index a table of drugs by name; a name that stands under several IDs becomes `name (ID)`."""
    names = info["name"].fillna(info["id"]).map(str)
    shared = (
        info["id"].fillna("").groupby(names.str.casefold()).transform("nunique").gt(1) & info["id"].notna()
    )
    if shared.any():
        account.note(
            "Kept apart, as 'name (ID)', the drugs whose name has several IDs: "
            f"{listing(names[shared].unique())}."
        )
    labels = names.where(~shared, names + " (" + info["id"].map(str) + ")")
    if CONDITION in info:
        labels += info[CONDITION].map(lambda text: f" [{text}]" if text else "")
    return info.set_axis(pd.Index(labels.tolist(), name="drug"))


def details_of(drugs: pd.Index, info: pd.DataFrame | None, account: Account) -> pd.DataFrame | None:
    """A row for each of these drugs and at least the usual columns, empty where `info` lacks them."""
    if info is None or (info.index.equals(drugs) and set(INFO_COLUMNS) <= set(info.columns)):
        return info
    info = info[~info.index.duplicated()]
    rows = positions(drugs, info.index)
    if (rows < 0).any():
        account.note(f"drug_info has no row for {listing(drugs[rows < 0])}.")
    absent = dict.fromkeys(name for name in INFO_COLUMNS if name not in info)
    return info.reset_index(drop=True).reindex(rows).set_axis(drugs).assign(**absent)


def usable_drugs(values: np.ndarray, drugs: pd.Index, account: Account, *, drop: bool) -> np.ndarray:
    """Which drugs have at least two different values. The others are refused, or with `drop` reported."""
    usable = np.fmax.reduce(values) > np.fmin.reduce(values)
    if usable.all():
        return usable
    empty = np.isnan(values).all(axis=0)
    faults = {"no values": drugs[empty], "the same value in every line": drugs[~usable & ~empty]}
    causes = "; ".join(
        f"{count(d, 'drug')} with {fault}: {listing(d)}" for fault, d in faults.items() if len(d)
    )
    if not drop or not usable.any():
        raise InputError(
            f"Among the {count(values, 'line')} with features, found {causes}. Choose other drugs."
        )
    account.warn(f"Dropped {causes}.")
    return usable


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
