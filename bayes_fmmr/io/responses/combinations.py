"""A long table with several columns of drugs, whose rows with more than one filled are combinations."""

import re
from dataclasses import replace
from itertools import product, takewhile

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.arms import PLUS, UNTREATED
from bayes_fmmr.data.labels import plain
from bayes_fmmr.data.measures import is_concentration, unit_in
from bayes_fmmr.data.values import as_levels, as_text, holds_words, text_columns
from bayes_fmmr.io.layouts.conditions import DOSE_UNIT
from bayes_fmmr.io.layouts.sheet import Sheet

# Column names as `plain` spells them: a stem and a tag, such as drug1, drug_b_name or anchor.
_STEMS = ("drug", "drugname", "compound", "compoundname", "treatment", "agent", "nsc")
_TAGS = ("12345", "abcde", ("row", "col"), "rc", ("anchor", "library"), ("", "2", "3", "4"), ("", "b", "c"))
_FORMS = ("{stem}{tag}", "{stem}{tag}name", "{tag}{stem}", "{stem}{tag}id")
_NAMED = [
    *([stem, second] for stem in _STEMS for second in ("partner", "cotreatment")),
    ["anchorname", "libraryname"],
    ["anchor", "library"],
]
_DOSE = "(dose|conc|concentration)"
_NOTHING = ("", "none", "na", "null", "0")
_AMOUNT = re.compile(r"^(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?", re.IGNORECASE)  # a unit may follow
_ZERO = re.compile(r"0(,0+)?(?![\d.,])")


def join_partners(sheet: Sheet, drug_column: str | None, account: Account) -> tuple[Sheet, str | None]:
    """The sheet with one column of treatments, `A`, `A + B` or `untreated`, and that column's name."""
    columns = _partner_columns(sheet, sheet.find(drug_column))
    joined = (
        as_text(sheet.column(name)).str.contains(PLUS, regex=False).any() for name in sheet.named(_STEMS)
    )
    if not columns or any(joined):
        return sheet, drug_column
    stacked = pd.concat([as_text(sheet.column(name)) for name in columns], ignore_index=True)
    names = as_levels(stacked.rename(" and ".join(columns)), account).fillna("")
    doses, of_doses = _doses(sheet, len(columns))
    # A drug that is named twice was given alone, unless it has a second dose.
    by_column = names.to_numpy(object).reshape(len(columns), -1)
    repeated = np.concatenate([(by_column[:place] == row).any(axis=0) for place, row in enumerate(by_column)])
    names = _with_doses(names.mask(repeated & doses.isna(), ""), doses)
    codes, arms = pd.factorize(pd.MultiIndex.from_arrays(names.to_numpy().reshape(len(columns), -1)))
    labels = np.array([_label(arm) for arm in arms], object)[codes]
    # An ID or a target beside the names is that of one drug, and would merge its combinations with it.
    layout = sheet.layout
    others = sheet.named((*layout.drug_ids, *layout.drug_names, *layout.targets, *layout.pathways))
    table = sheet.cells.drop(columns=list({*columns, *of_doses, *others} - {columns[0]}))
    account.note(
        f"{sheet.name}: {listing(columns)} name drugs given together. Each set is a column such as 'A + B' "
        f"({count({label for label in labels if label and PLUS in label}, 'combination')})."
    )
    return replace(sheet, cells=table.assign(**{columns[0]: labels})), columns[0]


def _partner_columns(sheet: Sheet, given: str | None) -> list[str]:
    """By their names, or else as columns that hold the first one's drugs. The `given` one comes first."""
    stems = [*_STEMS, re.sub("[1a]$", "", plain(given))] if given else _STEMS
    series = [
        [form.format(stem=stem, tag=tag) for tag in tags]
        for tags, form, stem in product(_TAGS, _FORMS, stems)
    ]
    for names in (*series, *_NAMED):
        columns = sheet.named(takewhile(sheet.spelled.__contains__, names))
        if len(columns) > 1 and (columns[0] == given if given else _name_drugs(sheet, columns)):
            return columns
    if (first := given or next(iter(sheet.named(_STEMS)), None)) is None:
        return []
    some = sheet.cells.iloc[:: len(sheet.cells) // 5000 + 1]
    drugs, columns = as_text(some[first]), [first]
    for place in text_columns(some)[:50]:
        cells = as_text(some.iloc[:, place])
        is_drug = cells.isin(drugs.dropna())
        # A synonym or an ID may equal its own row's drug, but no other.
        if (is_drug & (cells != drugs)).sum() > cells.count() / 2 and some.columns[
            place
        ] not in sheet.line_ids:
            columns.append(some.columns[place])
    return columns if len(columns) > 1 and holds_words(drugs) else []


def _name_drugs(sheet: Sheet, columns: list[str]) -> bool:
    """In a matrix, drug_1 and drug_2 are responses. Where lines repeat, they may hold numbers or nothing."""
    words = [holds_words(sheet.column(name)) for name in columns[:2]]
    repeats = any(not sheet.column(name).is_unique for name in sheet.line_ids[:1])
    return all(words) or (repeats and (any(words) or bool(_doses(sheet, 2)[1])))


def _doses(sheet: Sheet, n_drugs: int) -> tuple[pd.Series, list[str]]:
    """The dose of each column of drugs as text, one column after another; and the columns that gave them."""

    def find(pattern: str) -> str | None:
        return next((name for spelled, name in sheet.spelled.items() if re.fullmatch(pattern, spelled)), None)

    # Beside an IC50, a unit that names no drug is its own.
    of_response = any(map(is_concentration, sheet.cells))
    shared_unit = None if of_response else find(f"{_DOSE}units?") or find("units?")
    amounts, units, used = [], [], []
    for place in range(n_drugs):
        tag = "|".join(tags[place] for tags in _TAGS if place < len(tags) and tags[place]) or str(place + 1)
        stem = f"((drug|compound|agent)?({tag}){_DOSE}|(drug)?{_DOSE}(drug)?({tag}))"
        dose, unit = find(stem + DOSE_UNIT), find(f"{stem}units?|({_DOSE})?units?({tag})") or shared_unit
        amounts.append(as_text(sheet.column(dose)) if dose else pd.Series(None, sheet.cells.index, object))
        written = as_text(sheet.column(unit)).fillna("") if unit else pd.Series("", sheet.cells.index, object)
        units.append(written.replace("", unit_in(dose or "") or ""))
        used += [name for name in (dose, unit) if dose and name]
    if len(used) and not amounts[0].notna().any() and (first := find(_DOSE + DOSE_UNIT)):  # dose beside dose2
        amounts[0] = as_text(sheet.column(first))
        used.append(first)
    doses, unit_of = pd.concat(amounts, ignore_index=True), pd.concat(units, ignore_index=True)
    doses = doses.map(
        {text: _AMOUNT.sub(lambda m: f"{float(m[0]):g}", text) for text in doses.dropna().unique()}
    )
    doses = doses.astype(object)
    if unit_of[doses.notna() & (unit_of != "")].nunique() > 1:
        doses = (doses + " " + unit_of.astype(object)).str.strip()
    return doses, used


def _with_doses(names: pd.Series, doses: pd.Series) -> pd.Series:
    """A drug at a dose of zero was not given, and one that was given at several is an arm for each."""
    names = names.mask(doses.isin(list(filter(_ZERO.match, doses.dropna().unique()))), "none")
    is_drug = ~names.map({name: _is_no_drug(name) for name in names.unique()}).astype(bool)
    several = is_drug & (doses.groupby(names).transform("nunique") > 1)
    return names.mask(several, names + " [dose " + doses.fillna("unknown") + "]")


def _is_no_drug(name: str) -> bool:
    return plain(name) in _NOTHING or bool(UNTREATED.fullmatch(plain(name)))


def _label(arm: tuple[str, ...]) -> str | None:
    """In the order of the names, so that B with A is A with B."""
    drugs = sorted((name for name in arm if not _is_no_drug(name)), key=lambda name: (name.casefold(), name))
    return PLUS.join(drugs) or ("untreated" if any(arm) else None)
