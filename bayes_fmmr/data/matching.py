"""The one matcher of labels, which R, case, punctuation or an added tissue may have respelled."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.labels import key, keys, plain, positions

PANEL = re.compile(r"(BR|CNS|CO|LC|LE|ME|OV|PR|RE)[:.](?=\w)")  # CellMiner's BR:MCF7
_SITE = re.compile(  # CCLE's MCF7_BREAST
    r"_(ADRENAL|AUTONOMIC|BILIARY|BONE|BREAST|CENTRAL|CERVIX|ENDOMETRIUM|EYE|FIBROBLAST|HAEMATOPOIETIC|KIDNEY"
    r"|LARGE|LIVER|LUNG|OESOPHAGUS|OVARY|PANCREAS|PLACENTA|PLEURA|PROSTATE|SALIVARY|SKIN|SMALL|SOFT|STOMACH"
    r"|THYROID|UPPER|URINARY)[A-Z_]*$"
)
_ENSEMBL = re.compile(r"(ENS[A-Z]*G\d+)(?:\.\d+)?", re.IGNORECASE)
# TP53 (7157), TP53|7157, and R's TP53..7157.
_GENE_ID = re.compile(r"(?: \(|\||\.\.)(?:\d+|ENS[A-Z]*G[\d.]+)[).]?(?=$| \[)|^ENS[A-Z]*G[\d.]+\|")
_FILE_TAG = re.compile(r" \[.*\]$")
Respell = Callable[[str], str]
Ways = Sequence[tuple[Respell, Respell]]  # to respell the wanted label and the other, tried in turn
_remembered = lru_cache(1 << 15)  # each name is compared with every system of IDs


@_remembered
def _as_r_writes(name: str) -> str:
    """R's `make.names`: 22RV1 becomes X22RV1, and NCI-H23 becomes NCI.H23."""
    return ("" if name[:1].isalpha() else "X") + re.sub(r"[^\w.]", ".", name)


@_remembered
def _letters(name: str) -> str:
    short = plain(re.sub(r"^X(?=\d)", "", name))
    # 1.5 is not 15, but 786-0 is a name.
    return "" if short.isdigit() and not re.fullmatch(r"X?\d{3,}(-\d+)?|X\d+\.\d+", name) else short


def without_site(name: str) -> str:
    return _SITE.sub("", name)


@_remembered
def _without_tissue(name: str) -> str:
    panel = PANEL.match(name)
    return _letters(name[panel.end() :].removesuffix("/ATCC") if panel else without_site(name))


def _plain_name(name: str) -> str:
    return "" if plain(name).isdigit() else plain(name)


def _ensembl_id(name: str) -> str:
    """With what follows it, since ENSG00000141510_mut is not that gene's expression."""
    found = _ENSEMBL.search(name)
    return "" if found is None else plain(found[1] + name[found.end() :].partition("|")[0])


def _symbol(name: str) -> str:
    return _plain_name(_GENE_ID.sub("", name))


# A tissue comes off one side at a time, since TT_THYROID is not TT_OESOPHAGUS.
OF_LINES: Ways = [
    (str, _as_r_writes),
    (_as_r_writes, str),
    (_letters, _letters),
    (_without_tissue, _letters),
    (_letters, _without_tissue),
]
# Whatever the case, the punctuation, a gene's Ensembl version, or an ID beside its symbol.
OF_NAMES: Ways = [(way, way) for way in (str.casefold, _plain_name, _ensembl_id, _symbol)]


def match(wanted: pd.Index, among: pd.Index, ways: Ways = OF_LINES) -> tuple[np.ndarray, dict[str, str]]:
    """Where each label stands among the others, or -1; and the pairs that are spelled differently.

    Equal labels match first. After that, a spelling that two labels share matches nothing.
    """
    found = np.array(positions(wanted, among))
    unmatched = np.flatnonzero(found < 0)
    if not len(unmatched):
        return found, {}
    free = np.delete(np.arange(len(among)), found[found >= 0])
    ours = dict(zip(keys(wanted[unmatched]), unmatched.tolist(), strict=True))
    theirs = dict(zip(keys(among[free]), free.tolist(), strict=True))
    pairs: dict[str, str] = {}
    for our_way, their_way in ways:
        names = _by_spelling(tuple(ours), our_way)
        others = _by_spelling(tuple(theirs), their_way)
        taken = set(pairs.values())
        for spelling in filter(others.__contains__, names):
            if others[spelling] not in taken:
                pairs.setdefault(names[spelling], others[spelling])
    found[[ours[name] for name in pairs]] = [theirs[name] for name in pairs.values()]
    return found, pairs


@lru_cache(64)  # each column of IDs is compared with every other
def _by_spelling(names: tuple[str, ...], respell: Respell) -> dict[str, str]:
    spellings = list(map(respell, names))
    uses = Counter(spellings)
    return {short: name for short, name in zip(spellings, names, strict=True) if short and uses[short] == 1}


def match_labels(wanted: pd.Index, among: pd.Index) -> np.ndarray:
    """Where each name of a feature, a drug or a cancer type stands among the others, or -1.

    Case alone settles nothing here: beside TT and T.T, tt could be either.
    """
    return match(wanted, among, OF_NAMES[1:])[0]


def rows_for(table: Any, labels: pd.Index) -> Any:
    """A Series or a DataFrame, if one is given, with a row for each label. Those that it lacks are NaN."""
    if table is None or table.index.equals(labels):
        return table
    table = table[~table.index.duplicated()]
    distinct = labels.unique()
    rows = match(distinct, table.index)[0][distinct.get_indexer(labels)]
    return table.reset_index(drop=True).reindex(rows).set_axis(labels)


def all_matches(wanted: str, spellings: Sequence[tuple[str, Any]]) -> list[Any]:
    """What `wanted` may stand for among these (spelling, thing), by the strictest way that finds any."""
    for respell in (str.casefold, plain):
        short = respell(wanted)
        if found := [thing for text, thing in spellings if short and respell(text) == short]:
            return list(dict.fromkeys(found))
    return []


def gene_symbol(name: object) -> str:
    """What the features of one gene share, whichever file each came from and however it is spelled."""
    text = _FILE_TAG.sub("", key(name))
    return plain(_ENSEMBL.sub(r"\1", _GENE_ID.sub("", text)))


def report_respelled(pairs: dict[str, str], source: str, account: Account) -> None:
    if pairs:
        shown = listing([f"{name} = {other}" for name, other in pairs.items()])
        account.warn(f"{source}: matched {count(pairs, 'line')} despite their spelling: {shown}.")
