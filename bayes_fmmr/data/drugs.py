"""Finding drugs by name or ID, and checking their responses."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing, suggestion
from bayes_fmmr.data.labels import key, plain
from bayes_fmmr.errors import InputError

Drugs = str | int | Iterable[str | int]
INFO_COLUMNS = ["id", "name", "target", "pathway"]


def find_drugs(wanted: Drugs, labels: pd.Index, info: pd.DataFrame | None) -> pd.Index:
    """The labels of the wanted drugs, each given by label, name or ID in any letter case."""
    requests = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    if not requests:
        raise InputError("drugs is empty. Name at least one drug, or leave it out to use them all.")
    spellings = [(key(label), label) for label in labels]
    if info is not None:
        for column in ("name", "id"):
            spellings += [(key(text), label) for label, text in info[column].reindex(labels).dropna().items()]
        spellings += [
            (f"Drug_{key(i)}_IC50", label) for label, i in info["id"].reindex(labels).dropna().items()
        ]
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
    names = [text for text, _ in spellings if not text.startswith("Drug_")] or [text for text, _ in spellings]
    raise InputError(f"There is no drug {request!r} in the responses. {suggestion(request, names)}")


def label_drugs(info: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Index a table of drugs by name; a name that stands under several IDs becomes `name (ID)`."""
    names = info["name"].fillna(info["id"]).map(str)
    shared = names.str.casefold().duplicated(keep=False) & info["id"].notna()
    if shared.any():
        account.note(
            "Kept apart, as 'name (ID)', the drugs whose name has several IDs: "
            f"{listing(names[shared].unique())}."
        )
    labels = names.where(~shared, names + " (" + info["id"].map(str) + ")")
    return info.set_axis(pd.Index(labels.tolist(), name="drug"))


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
