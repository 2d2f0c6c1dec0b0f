"""A long table with two columns of drugs, whose rows with both filled are combinations."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count
from bayes_fmmr.data.arms import PLUS, UNTREATED
from bayes_fmmr.data.labels import plain
from bayes_fmmr.data.values import as_levels, as_text, holds_words
from bayes_fmmr.io.layouts.sheet import Sheet

_STEMS = ("drug", "drugname", "compound", "compoundname", "treatment", "agent")
_PAIRS = (
    *(
        (f"{stem}{a}", f"{stem}{b}")
        for stem in _STEMS
        for a, b in ("12", "ab", ("row", "col"), ("", "2"), ("", "b"))
    ),
    *((f"drug{a}name", f"drug{b}name") for a, b in ("12", "ab")),
    *((stem, second) for stem in _STEMS for second in ("partner", "cotreatment")),
    ("anchorname", "libraryname"),
    ("anchor", "library"),
)
_DOSES = [
    (f"{before}{a}{after}", f"{before}{b}{after}")
    for word in ("dose", "conc", "concentration")
    for before, after in ((word, ""), ("drug", word), ("", word))
    for a, b in ("12", "ab", "rc", ("row", "col"), ("anchor", "library"))
]
_NOTHING = ("", "none", "na", "null", "0")
_AMOUNT = re.compile(r"^(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?", re.IGNORECASE)  # a unit may follow
_ZERO = re.compile(r"0(,0+)?(?![\d.,])")


def join_partners(sheet: Sheet, drug_column: str | None, account: Account) -> tuple[Sheet, str | None]:
    """The sheet with one column of treatments, `A`, `A + B` or `untreated`, and that column's name."""
    found = [names for pair in _PAIRS if len(names := sheet.named(pair)) == 2]
    if drug_column is None:
        found = [names for names in found if _names_drugs(sheet, names)]
    else:
        found = [names for names in found if sheet.find(drug_column) == names[0]]
    already = (
        as_text(sheet.column(name)).str.contains(PLUS, regex=False).any() for name in sheet.named(_STEMS)
    )
    if not found or any(already):
        return sheet, drug_column
    first, second = found[0]
    both = pd.concat([sheet.column(first), sheet.column(second)], ignore_index=True)
    drugs = as_levels(both.rename(f"{first} and {second}"), account).fillna("")
    doses = next((names for pair in _DOSES if len(names := sheet.named(pair)) == 2), [])
    ones, twos = drugs.to_numpy(object).reshape(2, -1)
    dosed = as_text(sheet.column(doses[1])).notna().to_numpy() if doses else np.zeros(len(ones), bool)
    # A drug that is named twice was given alone, unless it has a second dose.
    drugs = pd.Series([*ones, *np.where((ones == twos) & ~dosed, "", twos)], dtype=object)
    if doses:
        drugs = _with_doses(drugs, pd.concat([as_text(sheet.column(n)) for n in doses], ignore_index=True))
    codes, pairs = pd.factorize(pd.MultiIndex.from_arrays(drugs.to_numpy().reshape(2, -1)))
    labels = np.array([_label(pair) for pair in pairs], object)[codes]
    # An ID or a target beside the two names is that of one drug, and would merge its combinations with it.
    layout = sheet.layout
    others = sheet.named((*layout.drug_ids, *layout.drug_names, *layout.targets, *layout.pathways))
    table = sheet.cells.drop(columns=[name for name in (second, *doses, *others) if name != first])
    account.note(
        f"{sheet.name}: {first} and {second} name two drugs. Each pair is a column 'A + B' "
        f"({count({label for label in labels if label and PLUS in label}, 'combination')})."
    )
    return replace(sheet, cells=table.assign(**{first: labels})), first


def _names_drugs(sheet: Sheet, names: list[str]) -> bool:
    """In a matrix, drug_1 and drug_2 are responses. Where lines repeat, one may hold numbers or nothing."""
    words = [holds_words(sheet.column(name)) for name in names]
    return all(words) or (any(words) and any(not sheet.column(name).is_unique for name in sheet.line_ids[:1]))


def _with_doses(names: pd.Series, doses: pd.Series) -> pd.Series:
    """A drug at a dose of zero was not given, and one that was given at several is an arm for each."""
    spelled = {text: _AMOUNT.sub(lambda m: f"{float(m[0]):g}", text) for text in doses.dropna().unique()}
    doses = doses.map(spelled).astype(object)
    names = names.mask(doses.isin(list(filter(_ZERO.match, spelled.values()))), "none")
    is_drug = ~names.map({name: _is_no_drug(name) for name in names.unique()}).astype(bool)
    several = is_drug & (doses.groupby(names).transform("nunique") > 1)
    return names.mask(several, names + " [dose " + doses.fillna("unknown") + "]")


def _is_no_drug(name: str) -> bool:
    return plain(name) in _NOTHING or bool(UNTREATED.fullmatch(plain(name)))


def _label(pair: tuple[str, str]) -> str | None:
    """In the order of the names, so that B with A is A with B."""
    drugs = sorted((name for name in pair if not _is_no_drug(name)), key=lambda name: (name.casefold(), name))
    return PLUS.join(drugs) or ("untreated" if any(pair) else None)
