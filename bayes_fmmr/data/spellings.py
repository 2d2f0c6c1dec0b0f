"""Names of one line that are spelled differently: by R, by case and punctuation, or with a tissue added."""

import re
from collections.abc import Callable, Collection
from functools import lru_cache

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
Respell = Callable[[str], str]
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


# A tissue comes off one side at a time, since TT_THYROID is not TT_OESOPHAGUS.
_RESPELLINGS: list[tuple[Respell, Respell]] = [
    (str, _as_r_writes),
    (_as_r_writes, str),
    (_letters, _letters),
    (_without_tissue, _letters),
    (_letters, _without_tissue),
]


def respelled(wanted: Collection[str], among: Collection[str]) -> dict[str, str]:
    """Each wanted name's match among the others. A spelling that two names share matches nothing."""
    found: dict[str, str] = {}
    taken: set[str] = set()
    for ours, theirs in _RESPELLINGS:
        if len(found) == min(len(wanted), len(among)):
            break
        others = _by_spelling(among, theirs)
        for spelling, name in _by_spelling(wanted, ours).items():
            if name not in found and spelling in others and others[spelling] not in taken:
                found[name] = others[spelling]
                taken.add(others[spelling])
    return found


def _by_spelling(names: Collection[str], respell: Respell) -> dict[str, str]:
    spelled: dict[str, list[str]] = {}
    for name in names:
        spelled.setdefault(respell(name), []).append(name)
    return {short: full[0] for short, full in spelled.items() if len(full) == 1 and short}


def match_lines(wanted: pd.Index, among: pd.Index) -> tuple[np.ndarray, dict[str, str]]:
    """As `positions`, and then by other spellings. Also gives the pairs that were matched so."""
    found = positions(wanted, among)
    if (found >= 0).all():
        return found, {}
    ours = {key(wanted[place]): place for place in np.flatnonzero(found < 0)}
    theirs = {key(among[place]): place for place in np.delete(np.arange(len(among)), found[found >= 0])}
    pairs = respelled(ours, theirs)
    found[[ours[name] for name in pairs]] = [theirs[name] for name in pairs.values()]
    return found, pairs


def report_respelled(pairs: dict[str, str], source: str, account: Account) -> None:
    if pairs:
        shown = listing([f"{name} = {other}" for name, other in pairs.items()])
        account.warn(f"{source}: matched {count(pairs, 'line')} despite their spelling: {shown}.")
