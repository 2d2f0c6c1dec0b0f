"""Finding drugs by name or ID, and checking their responses."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing, suggestion
from bayes_fmmr.data.labels import key, plain, positions
from bayes_fmmr.errors import InputError

Drugs = str | int | Iterable[str | int]
INFO_COLUMNS = ["id", "name", "target", "pathway"]
CONDITION = "condition"  # while reading: the dose, time or screen that sets a drug's columns apart, or ""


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
    for among, respell in ((spellings[:n_labels], str), (spellings, str.casefold), (spellings, plain)):
        hits = list(dict.fromkeys(label for text, label in among if respell(text) == respell(request) != ""))
        if len(hits) == 1:
            return hits[0]
        if hits:
            raise InputError(
                f"{request!r} stands for {len(hits)} drugs that were screened separately: {listing(hits)}. "
                "Give the full label or the ID of each one that you want."
            )
    names = [text for text, _ in spellings[:n_labels]] + [
        t for t, _ in spellings if not re.match(r"Drug_|.*\)$", t)
    ]
    raise InputError(f"There is no drug {request!r} in the responses. {suggestion(request, names)}")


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
