"""Labels of lines, features and drugs: their spelling, and the usual names of their columns."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, listing

# Column names that hold in any table, as `plain` spells them, in order of preference. Those that belong to
# one download are in io/layouts.py.
LINE_IDS = (
    *("cosmicid", "cosmicidentifier", "sangermodelid", "modelid", "depmapid", "broadid", "arxspanid"),
    *("cclecelllinename", "ccleid", "cclename", "celllineid", "lineid", "sampleid", "tumorsamplebarcode"),
    *("celllinename", "cellline", "modelname", "samplename", "strippedcelllinename", "line", "sample"),
    "cellname",
)
TISSUES = (
    *("tissue", "tissuefactor", "tissuetype", "oncotreelineage", "lineage", "primarysite", "siteprimary"),
    *("cancertype", "tcgadesc", "tcgaclassification", "tcga", "primarydisease", "primarytissue"),
    "tissuefactorvalue",
)
# These end the names of features that were made from a list of alterations.
MUTATED = "_mut"
ALTERED = (MUTATED, "_amp", "_gain", "_del", "_loss", "_meth", "_fusion", "_over", "_under")
AVERAGE_THEM = (
    "If these are replicates, have them averaged: read_screen(..., average_replicates=True), or "
    "--average-replicates. Do not rename them, which would count one line's evidence twice."
)
_INVISIBLE = {0xFEFF: None, 0x200B: None, 0x200E: None, 0x200F: None, 0xA0: " "}
_PUNCTUATION = re.compile(r"[\W_]+")
_WHOLE = re.compile(r"(-?\d+)\.0*")


def plain(name: object) -> str:
    """A column name without case, spaces or punctuation."""
    text = str(name)
    return (text if text.isalnum() else _PUNCTUATION.sub("", text)).casefold()


def columns_named(columns: Iterable[Any], names: Iterable[str]) -> list[Any]:
    """The columns that have one of these plain names, in the order of the names."""
    spelled = {plain(column): column for column in reversed(list(columns))}
    return [spelled[name] for name in names if name in spelled]


def key(label: object) -> str:
    """What labels are matched by: 101, 101.0 and " 101" are the same."""
    text = str(label).strip()
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE).strip()
    whole = _WHOLE.fullmatch(text) if text.endswith(("0", ".")) else None
    return whole[1] if whole else text


_remembered_key = lru_cache(1 << 15, typed=True)(key)  # each ID is compared with every system of IDs


def keys(labels: pd.Index) -> pd.Index:
    return pd.Index(list(map(_remembered_key, labels.tolist())), dtype=object)


def positions(wanted: pd.Index, among: pd.Index) -> np.ndarray:
    """Where each wanted label stands among others that do not repeat; -1 if it is absent."""
    if wanted.equals(among):
        return np.arange(len(wanted))
    found = among.get_indexer(wanted)
    if (found < 0).any():
        spellings = keys(among)
        first = np.flatnonzero(~spellings.duplicated())
        found[found < 0] = np.append(first, -1)[spellings[first].get_indexer(keys(wanted[found < 0]))]
    return found


def tidy(labels: pd.Index, noun: str, account: Account) -> pd.Index:
    """The labels as all integers or all text. Blank and repeated labels are refused."""
    if isinstance(labels, pd.MultiIndex):
        labels = pd.Index(["/".join(map(key, parts)) for parts in labels])
    if labels.hasnans:
        raise account.error(f"{noun} number {labels.isna().argmax() + 1} has no label. Name it or remove it.")
    if labels.dtype != np.int64 and labels.inferred_type != "string":
        values = labels.tolist()
        whole = all(isinstance(v, Real) and v % 1 == 0 and abs(float(v)) < 2**63 for v in values)
        labels = pd.Index([int(v) if whole else key(v) for v in values], name=labels.name)
    compared = keys(labels) if noun == "line" else labels
    if not compared.is_unique:
        remedy = AVERAGE_THEM if noun == "line" else "Keep one of each, or give them different names."
        repeated = labels[compared.duplicated()].unique()
        raise account.error(f"has the same {noun} more than once: {listing(repeated)}. {remedy}")
    return labels
