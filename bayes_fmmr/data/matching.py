"""The one matcher of labels, which R, case, punctuation or an added tissue may have respelled."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.labels import key, plain, positions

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
Respellings = Sequence[tuple[Respell, Respell]]  # of the wanted name and of the other, tried in turn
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


@_remembered
def _without_tissue(name: str) -> str:
    return _letters(
        name[panel.end() :].removesuffix("/ATCC") if (panel := PANEL.match(name)) else _SITE.sub("", name)
    )


def without_site(name: str) -> str:
    return _SITE.sub("", name)


def _plain_name(name: str) -> str:
    return "" if plain(name).isdigit() else plain(name)


# A tissue comes off one side at a time, since TT_THYROID is not TT_OESOPHAGUS.
_OF_LINES: Respellings = [
    (str, _as_r_writes),
    (_as_r_writes, str),
    (_letters, _letters),
    (_without_tissue, _letters),
    (_letters, _without_tissue),
]


def respelled(
    wanted: Collection[str], among: Collection[str], ways: Respellings = _OF_LINES
) -> dict[str, str]:
    """Each wanted name's match among the others. A spelling that two names share matches nothing."""
    found: dict[str, str] = {}
    taken: set[str] = set()
    wanted, among = tuple(wanted), tuple(among)
    for ours, theirs in ways:
        if len(found) == min(len(wanted), len(among)):
            break
        names, others = _by_spelling(wanted, ours), _by_spelling(among, theirs)
        for spelling in filter(others.__contains__, names):
            if names[spelling] not in found and others[spelling] not in taken:
                found[names[spelling]] = others[spelling]
                taken.add(others[spelling])
    return found


@lru_cache(64)  # each column of IDs is compared with every other
def _by_spelling(names: tuple[str, ...], respell: Respell) -> dict[str, str]:
    spellings = list(map(respell, names))
    uses = Counter(spellings)
    return {short: name for short, name in zip(spellings, names, strict=True) if short and uses[short] == 1}


def match(
    wanted: pd.Index, among: pd.Index, ways: Respellings = _OF_LINES
) -> tuple[np.ndarray, dict[str, str]]:
    """As `positions`, and then by other spellings. Also gives the pairs that were matched so."""
    found = np.array(positions(wanted, among))
    if (found >= 0).all():
        return found, {}
    ours = {key(wanted[place]): place for place in np.flatnonzero(found < 0)}
    theirs = {key(among[place]): place for place in np.delete(np.arange(len(among)), found[found >= 0])}
    pairs = respelled(ours, theirs, ways)
    found[[ours[name] for name in pairs]] = [theirs[name] for name in pairs.values()]
    return found, pairs


def match_labels(wanted: pd.Index, among: pd.Index) -> np.ndarray:
    """Where each label stands among the others, or -1. Case and punctuation count only to tell two apart."""
    return match(wanted, among, [(_plain_name, _plain_name), (_plain_name, _symbol)])[0]


def match_features(wanted: pd.Index, among: pd.Index) -> tuple[np.ndarray, dict[str, str]]:
    """As `match`, for genes: whatever their case, their Ensembl version, or an ID beside the symbol."""
    ways: list[Respell] = [str.casefold, _ensembl_id, _symbol]
    return match(wanted, among, [(way, way) for way in ways])


def _ensembl_id(name: str) -> str:
    """With what follows it, since ENSG00000141510_mut is not that gene's expression."""
    found = _ENSEMBL.search(name)
    return "" if found is None else plain(found[1] + name[found.end() :].partition("|")[0])


def _symbol(name: str) -> str:
    return _plain_name(_GENE_ID.sub("", name))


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
