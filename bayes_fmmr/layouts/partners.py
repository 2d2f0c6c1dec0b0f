"""A long table with two columns of drugs, whose rows with both filled are combinations."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count
from bayes_fmmr.data.arms import PLUS, UNTREATED
from bayes_fmmr.data.labels import plain
from bayes_fmmr.data.values import as_text, holds_words
from bayes_fmmr.layouts.sheet import Sheet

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


def join_partners(sheet: Sheet, drug_column: str | None, account: Account) -> tuple[Sheet, str | None]:
    """The sheet with one column of treatments, `A`, `A + B` or `untreated`, and that column's name."""
    found = [names for pair in _PAIRS if len(names := sheet.named(pair)) == 2]
    # In a matrix, drug_1 and drug_2 are two drugs' responses.
    found = [names for names in found if all(holds_words(column) for _, column in sheet.cells[names].items())]
    if drug_column is not None:
        found = [names for names in found if sheet.find(drug_column) == names[0]]
    already = (
        as_text(sheet.column(name)).str.contains(PLUS, regex=False).any() for name in sheet.named(_STEMS)
    )
    if not found or any(already):
        return sheet, drug_column
    first, second = found[0]
    cells = pd.DataFrame({name: as_text(sheet.column(name)).fillna("") for name in (first, second)})
    doses = next((names for pair in _DOSES if len(names := sheet.named(pair)) == 2), [])
    if doses:
        cells = _with_doses(cells, [as_text(sheet.column(name)).fillna("") for name in doses])
    codes, pairs = pd.factorize(pd.MultiIndex.from_frame(cells))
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


def _with_doses(cells: pd.DataFrame, doses: list[pd.Series]) -> pd.DataFrame:
    """A drug at a dose of zero was not given, and one that was given at several is an arm for each."""
    names, given = (
        pd.concat([cells[name] for name in cells], ignore_index=True),
        pd.concat(doses, ignore_index=True),
    )
    names = names.mask(pd.to_numeric(given, errors="coerce") == 0, "none")
    is_drug = ~names.map({name: _is_no_drug(name) for name in names.unique()}).astype(bool)
    names = names.mask(
        is_drug & (given.groupby(names).transform("nunique") > 1), names + " [dose " + given + "]"
    )
    return pd.DataFrame(names.to_numpy().reshape(2, -1).T)


def _is_no_drug(name: str) -> bool:
    return plain(name) in _NOTHING or bool(UNTREATED.fullmatch(plain(name)))


def _label(pair: tuple[str, str]) -> str | None:
    """In the order of the names, so that B with A is A with B."""
    drugs = sorted({name for name in pair if not _is_no_drug(name)}, key=lambda name: (name.casefold(), name))
    return PLUS.join(drugs) or ("untreated" if any(pair) else None)
