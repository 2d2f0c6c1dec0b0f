"""A long table with several columns of drugs, whose rows with more than one filled are combinations."""

import re
from itertools import product, takewhile

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import count, listing
from bayes_fmmr.data.arms import PLUS, UNTREATED
from bayes_fmmr.data.labels import plain
from bayes_fmmr.data.measures import is_concentration, unit_in
from bayes_fmmr.data.values import as_levels, holds_words
from bayes_fmmr.io.conditions import DOSE_UNIT
from bayes_fmmr.io.doses import parse_doses
from bayes_fmmr.io.layouts import DRUG_NAMES, PATHWAYS, TARGETS
from bayes_fmmr.io.table import Table

# Column names as `plain` spells them: a stem and a tag, such as drug1, drug_b_name or anchor.
_STEMS = ("drug", "drugname", "compound", "compoundname", "treatment", "agent", "nsc")
_TAGS = ("12345", "abcde", ("row", "col"), "rc", ("anchor", "library"), ("", "2", "3", "4"), ("", "b", "c"))
_FORMS = ("{stem}{tag}", "{stem}{tag}name", "{tag}{stem}", "{stem}{tag}id")
_NAMED = [*product(_STEMS, ("partner", "cotreatment")), ("anchorname", "libraryname"), ("anchor", "library")]
_DOSE = "(dose|conc|concentration)"
_NUMBER = re.compile(r"^(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?", re.IGNORECASE)  # a unit may follow
_NO_DRUG = re.compile(f"|none|na|null|0|{UNTREATED.pattern}")


def join_partners(table: Table) -> tuple[Table, str | None]:
    """The table with one column of treatments, `A`, `A + B` or `untreated`; and the column of drugs."""
    columns = _partner_columns(table, table.find(table.options.drug_column))
    if not columns or any(
        table.text(name).str.contains(PLUS, regex=False).any() for name in table.named(*_STEMS)
    ):
        return table, table.options.drug_column
    dosing = [_dose_columns(table, place) for place in range(len(columns))]
    if any(dose for dose, _ in dosing) and not dosing[0][0]:  # dose beside dose2
        dosing[0] = (next(iter(table.matching(_DOSE + DOSE_UNIT)), None), dosing[0][1])
    # The columns stand one below another, so that a drug is treated alike in all.
    drugs = pd.concat([table.text(name) for name in columns], ignore_index=True)
    drugs = as_levels(drugs.rename(" and ".join(columns)), table.account).fillna("")
    doses = pd.concat([_doses(table, dose, unit) for dose, unit in dosing], ignore_index=True)
    # A drug that is named twice was given alone, unless it has a second dose.
    repeated = pd.DataFrame(
        {"row": np.tile(range(len(table.cells)), len(columns)), "drug": drugs}
    ).duplicated()
    drugs = drugs.mask(repeated & doses["label"].isna(), "").mask(doses["amount"] == 0, "none")
    is_drug = ~drugs.isin([name for name in drugs.unique() if _NO_DRUG.fullmatch(plain(name))])

    labels = doses["label"]
    if doses["unit"][labels.notna()].replace("", None).nunique() > 1:
        labels = (labels + " " + doses["unit"]).str.strip()
    n_doses = labels.groupby(drugs).transform("nunique")
    if n_undosed := (is_drug & labels.isna() & (n_doses > 0)).sum():
        table.account.warn(
            f"has {count(n_undosed, 'drug')} without a dose. If it was not given, write 0 there."
        )
    drugs = drugs.mask(is_drug & (n_doses > 1), drugs + " [dose " + labels.fillna("unknown") + "]")
    codes, arms = pd.factorize(pd.MultiIndex.from_arrays(drugs.to_numpy().reshape(len(columns), -1)))
    treatments = np.array([_treatment(arm) for arm in arms], object)[codes]
    table.account.note(f"{listing(columns)} name drugs given together. Each set is a column such as 'A + B'.")
    # An ID or a target beside the names is that of one drug, and would merge its combinations with it.
    others = table.named(*table.layout.drug_ids, *DRUG_NAMES, *TARGETS, *PATHWAYS)
    table = table.without(
        [*columns, *others, *(name for dose, unit in dosing if dose for name in (dose, unit or dose))]
    )
    return table.holding(table.cells.assign(**{columns[0]: treatments})), columns[0]


def _partner_columns(table: Table, given: str | None) -> list[str]:
    """By their names, or else as columns that hold the first one's drugs. The `given` one comes first."""
    stems = [*_STEMS, re.sub("[1a]$", "", plain(given))] if given else _STEMS
    series = [
        [form.format(stem=stem, tag=tag) for tag in tags]
        for tags, form, stem in product(_TAGS, _FORMS, stems)
    ]
    for names in (*series, *_NAMED):
        columns = table.named(*takewhile(table.spelled.__contains__, names))
        if len(columns) > 1 and (columns[0] == given if given else _name_drugs(table, columns)):
            return columns
    columns = [given] if given else table.named(*_STEMS)[:1]
    sample = table.holding(table.cells.iloc[:: len(table.cells) // 5000 + 1])
    if not columns or not holds_words(drugs := sample.text(columns[0])):
        return []
    for name in sample.cells.columns[sample.words].difference(table.line_ids, sort=False)[:50]:
        cells = sample.text(name)
        # A synonym or an ID may equal its own row's drug, but no other.
        if (cells.isin(drugs.dropna()) & (cells != drugs)).sum() > cells.count() / 2:
            columns.append(name)
    return columns if len(columns) > 1 else []


def _name_drugs(table: Table, columns: list[str]) -> bool:
    """In a matrix, drug_1 and drug_2 are responses. Where lines repeat, they may hold numbers or nothing."""
    words = [holds_words(table[name]) for name in columns[:2]]
    repeats = any(not table[name].is_unique for name in table.line_ids[:1])
    return all(words) or (repeats and (any(words) or any(_dose_columns(table, place)[0] for place in (0, 1))))


def _dose_columns(table: Table, place: int) -> tuple[str | None, str | None]:
    """Those of the dose and of the unit that go with the first, second or a later column of drugs."""
    tag = "|".join(tags[place] for tags in _TAGS if place < len(tags) and tags[place])
    stem = f"((drug|compound|agent)?({tag}){_DOSE}|(drug)?{_DOSE}(drug)?({tag}))"
    units = table.matching(f"{stem}units?|{_DOSE}?units?({tag})")
    if not any(map(is_concentration, table.cells)):  # beside an IC50, a unit that names no drug is its own
        units += table.matching(f"{_DOSE}units?") + table.matching("units?")
    return next(iter(table.matching(stem + DOSE_UNIT)), None), next(iter(units), None)


def _doses(table: Table, dose: str | None, unit: str | None) -> pd.DataFrame:
    """Each row's amount, its label, and the unit that the table gives apart from the cell."""
    cells = table.text(dose) if dose else pd.Series(None, table.cells.index, object)
    labels = {
        cell: _NUMBER.sub(lambda found: f"{float(found[0]):g}", cell) for cell in cells.dropna().unique()
    }
    doses = pd.DataFrame({"amount": parse_doses(cells, table.account)[0], "label": cells.map(labels)})
    doses["unit"] = unit_in(dose or "") or ""
    if unit:
        doses["unit"] = table.text(unit).fillna(doses["unit"])
    return doses.astype({"label": object, "unit": object})


def _treatment(arm: tuple[str, ...]) -> str | None:
    """In the order of the names, so that B with A is A with B."""
    drugs = [name for name in arm if not _NO_DRUG.fullmatch(plain(name))]
    return PLUS.join(sorted(drugs, key=lambda name: (name.casefold(), name))) or (
        "untreated" if any(arm) else None
    )
