"""A table of responses, wide, turned or long, as one reading after another."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import count, listing
from bayes_fmmr.data.drugs import INFO_COLUMNS
from bayes_fmmr.data.labels import plain, tidy
from bayes_fmmr.data.measures import direction_of, find_measure, is_statistic
from bayes_fmmr.data.sample_groups import names_people
from bayes_fmmr.data.values import text_columns
from bayes_fmmr.io.combinations import join_partners
from bayes_fmmr.io.conditions import CONDITIONS, DESIGN, conditions_of
from bayes_fmmr.io.doses import curve_doses, dose_columns, one_row_per_dose, one_row_per_drug
from bayes_fmmr.io.drug_details import detail_names, details_in, drug_columns, label_drugs
from bayes_fmmr.io.layouts import ALL_TISSUES, GDSC_MATRIX
from bayes_fmmr.io.plates import ROLE_COLUMNS, normalise_wells
from bayes_fmmr.io.qualifiers import as_readings, of_one_measure, qualify, without_failed
from bayes_fmmr.io.rows import Rows, lines_in_header, one_row_each, split_ids, turned, without_codes
from bayes_fmmr.io.table import Table

_IF_LONG = " If it has a row per line and drug, name its columns with line_column, drug_column and measure."
_REPLICATE = re.compile(r"(?i)(?<=\w)[\W_]+rep(licate|eat)?[\W_]*\d+\)?$")  # Axitinib_rep2
_GENE = r"^([A-Za-z][\w.@-]*?)(?: ?\(|\.\.)(\d+)[).]$"  # TP53 (7157), or R's TP53..7157.
_SYMBOL_LENGTH = 7  # that most symbols keep within, and few names of drugs
_GENE_SCREEN = re.compile("crispr|gene(effect|dep)|achilles|chronos|ceres|demeter|rnai|s[hi]rna|knockout")


@dataclass
class Responses:
    """What every shape of table is brought to. The later stages fill it in."""

    rows: Rows  # the lines and their annotation. In a matrix, a replicate has a row of its own.
    info: pd.DataFrame  # per drug: id, name, target, pathway, max_conc
    # Per cell that is not empty: row and drug (places in those two), value, censored, and word (the cell's
    # text if it is no number; only chosen drugs are refused for that). In a long table, also top (the
    # highest dose in µM) and dose (that of a point on a curve).
    readings: pd.DataFrame
    measure: str = ""
    unit: str | None = None  # of all the values, if the table gives one
    beside: pd.DataFrame | None = None  # a long table's other columns, under the readings' index
    turned: bool = False  # whether the table had a row per drug
    noun: str = "drug"  # or "gene"
    curves: pd.DataFrame | None = None  # (drug, dose) x places in `rows`, once the readings are areas

    def __post_init__(self) -> None:
        is_empty = self.readings["value"].isna() & self.readings["word"].isna()
        if is_empty.any():
            self.readings = self.readings[~is_empty]


def read_responses(table: Table, measure: str | None, known: Collection[str]) -> Responses:
    """`known` holds the labels in the other files, which show whether lines run down or across."""
    ids = table.line_ids
    table, named = join_partners(table)
    drugs = drug_columns(table) if named is None else [table.require(named, "drug_column")]
    genes = [] if drugs else table.named("genesymbol", "hugosymbol", "symbol", "genename", "gene")[:1]
    if ids and not (drugs or genes or measure) and table.options.doses == "area":
        table = one_row_per_drug(table)
        drugs = table.named("drug")
    drugs += genes
    across = not ids and lines_in_header(table, known)
    repeats = bool(drugs) and not table[drugs[-1]].is_unique
    if across and repeats:  # then a column of lines outweighs a name in the header
        across = not table.columns_of(known)
    if drugs and not across and (ids or repeats):
        read = _from_long(table, drugs[0], _line_columns(table, drugs[0], known), measure)
    elif across or drugs:
        read = _from_turned(table, drugs[0] if drugs else table.cells.columns[0], measure, known)
        read.turned = True
    else:
        read = _from_wide(one_row_each(split_ids(table, ids), _IF_LONG), measure)
    _recognise_genes(read, bool(genes))
    return read


def _from_wide(rows: Rows, measure: str | None) -> Responses:
    """A row per line and a column per drug."""
    account = rows.account
    rows = _without_design(_with_groups(rows))
    rows = without_codes(rows.without(rows.groupings))
    texts = rows.cells.loc[:, rows.words]
    values = rows.cells.loc[:, ~rows.words]
    if not values.shape[1]:
        raise account.error("has no column of numbers. Give the responses first, then the features.")
    if texts.shape[1]:
        account.warn(f"left out {listing(texts.columns)}, which holds text, not responses.")
    names = values.columns
    if rows.options.average_replicates:
        values = values.rename(columns=lambda name: _REPLICATE.sub("", name))
        names = values.columns.unique()
    labels = tidy(names.where(names != ""), "drug", account)
    info = pd.DataFrame(index=labels, columns=INFO_COLUMNS, dtype=object).assign(max_conc=np.nan)
    matches = list(filter(None, map(GDSC_MATRIX.fullmatch, labels)))
    of_gdsc = len(matches) > len(labels) / 2 or any(found[2] == "IC50" for found in matches)
    if of_gdsc:
        account.note("recognised as GDSC's matrix of responses.")
        measure = find_measure(list(dict.fromkeys(found[2] for found in matches)), measure, account)
        ids = {found[0]: found[1] for found in matches if found[2] == measure}
        info = info.loc[list(ids)].assign(id=list(ids.values()))
    elif measure is not None:
        info = info.filter(regex=rf"(?i)(?<![a-z]){re.escape(measure)}(?![a-z])", axis=0)
        if not len(info):
            raise account.error(f"has a column per drug, and none is named after {measure!r}.{_IF_LONG}")
    if len(info) < len(labels):
        account.note(f"used the {count(info, 'column')} of {measure}, and no others.")
        values = values[info.index]
    readings = _flattened(values, info.index.get_indexer(values.columns))
    return Responses(rows.annotated(texts), info, readings, str(measure) if of_gdsc else "")


def _without_design(table: Rows) -> Rows:
    """Without the columns of a matrix that describe its rows or another column, and so are no drugs."""
    names = table.cells.columns
    spare = table.matching("(bio|tech)?rep(licate|eat)?")
    for name in pd.Index(table.matching(CONDITIONS)).difference(names[names.duplicated()], sort=False):
        if table[name].groupby(table.lines).nunique().max() > 1:
            raise table.account.error(
                f"rows of one line differ in {name}, so they are no replicates. Keep one value of it; to "
                "average them all the same, remove the column."
            )
        is_number = name not in names[table.words] and name not in table.groupings
        if is_number and table[name].nunique() < len(table.cells) / 2:
            spare.append(name)
    stems = {name: re.sub(r"[\W_]+[^\W_]+\W*$", "", name) for name in names}
    statistics = dict.fromkeys(filter(is_statistic, names))
    measured = {stem for name in stems if name not in statistics for stem in (name, stems[name])}
    spare += [name for name in statistics if stems[name] in measured]
    if spare:
        table.account.warn(f"left out {listing(spare)}, which describes the responses and is no drug.")
    return table.without(spare)


def _from_turned(table: Table, label: str, measure: str | None, known: Collection[str]) -> Responses:
    """A row per drug and a column per line."""
    described = detail_names(table)
    conditions = [name for name in table.matching(CONDITIONS) if name not in known and name != label]
    details = details_in(table, label)
    table = table.only(details["identity"].notna())
    details = details.dropna(subset="identity")
    identities = details["identity"]
    rows = one_row_each(turned(table, [label, *described, *conditions], "drug", known))
    if all(map(GDSC_MATRIX.fullmatch, identities)):
        return _from_wide(rows.holding(rows.cells.set_axis(identities.tolist(), axis=1)), measure)
    if measure is not None:
        raise table.account.error(f"has a column per line, so there is no measure to choose.{_IF_LONG}")
    if not identities.is_unique and any(table[name].nunique(dropna=False) > 1 for name in conditions):
        # A long table, with its lines side by side.
        beside = pd.concat([rows.ids, rows.annotation], axis=1)
        cells = beside.merge(table.cells[list(dict.fromkeys([label, *described, *conditions]))], how="cross")
        long = table.holding(cells.assign(response=rows.cells.to_numpy().ravel()).infer_objects())
        return replace(_from_long(long, label, list(rows.ids), "response"), measure="")
    if not identities.is_unique and not table.options.average_replicates:
        table.account.warn(
            f"has the same drug in several rows: {listing(identities[identities.duplicated()].unique())}. "
            "They were kept apart, as 'name #2' and so on. If they are replicates, set average_replicates."
        )
        suffixes = [f" #{n + 1}" if n else "" for n in identities.groupby(identities).cumcount()]
        details["name"] = details["name"].where(details["name"].notna(), details["id"]) + suffixes
        identities = identities + suffixes
    codes = pd.factorize(identities)[0]
    info = label_drugs(details.drop(columns="identity").groupby(codes).first(), table.account)
    if details["id"].isna().all():  # bare labels, which a table of drugs may show to be IDs
        info["name"] = None
    return Responses(rows, info, _flattened(rows.cells.infer_objects(), codes))


def _flattened(matrix: pd.DataFrame, drugs: np.ndarray) -> pd.DataFrame:
    """The readings of lines x columns, whose drugs are at these places."""
    kind = object if len(text_columns(matrix)) else float
    readings = as_readings(pd.Series(matrix.to_numpy(kind, na_value=np.nan).ravel("F"), dtype=kind))
    readings["row"] = np.tile(np.arange(len(matrix), dtype=np.int32), len(drugs))
    readings["drug"] = drugs.astype(np.int32).repeat(len(matrix))
    return readings


def _with_groups(rows: Rows) -> Rows:
    """With the groupings among the annotation. A line that was screened in several batches gets their set."""
    groups = pd.DataFrame(index=rows.cells.index)
    for name in rows.groupings:
        pairs = pd.DataFrame({"line": rows.lines, "label": rows.text(name)}).dropna().drop_duplicates()
        labels = pairs.sort_values("label").groupby("line")["label"].agg(" + ".join)
        groups[name] = rows.lines.map(labels).astype(object)
    return rows.annotated(groups)


def _from_long(table: Table, drug: str, ids: list[str], wanted: str | None) -> Responses:
    """A row per line and drug, and maybe per dose or well."""
    table, wanted = one_row_per_dose(without_failed(table), wanted)
    candidates = _beside(table, *ids, drug, "").cells.columns.tolist()
    table, measure = of_one_measure(table, candidates, drug, wanted)
    table, measure = normalise_wells(table, ids[0], drug, measure)
    rows = split_ids(table, ids)
    details = details_in(rows, drug, merge_spellings=True)
    rows = rows.only(details["identity"].notna())
    details = details.dropna(subset="identity")
    drugs = pd.factorize(details["identity"])[0]
    lines = pd.factorize(rows.lines)[0]

    of_doses = dose_columns(rows, measure)
    beside = _beside(rows, drug, measure)
    readings, unit, used = qualify(rows[measure], beside.without(of_doses), drugs)
    beside = beside.without(used)
    doses = curve_doses(rows, of_doses, lines, drugs)
    readings = readings.assign(row=lines, drug=drugs, top=details["max_conc"].to_numpy(), dose=doses)
    info = label_drugs(details[INFO_COLUMNS].groupby(drugs).first(), rows.account)
    info = _split_by_condition(readings, info.assign(max_conc=np.nan), beside, of_doses)

    heeded = dict.fromkeys([*used, *beside.matching(CONDITIONS), *of_doses, *rows.groupings])
    sentence = f"read {measure} for {count(lines.max() + 1, 'line')} and {count(info, 'drug')}"
    if heeded:
        sentence += f", heeding {listing(heeded, 10)}"
    if unused := beside.without(heeded).cells.columns.tolist():
        sentence += f". Did not use {listing(unused, 10)}"
    rows.account.note(f"{sentence}.")
    rows = _with_groups(rows).without(rows.groupings).first_of_each()
    rows = rows.annotated(rows.cells[rows.texts])
    return Responses(rows, info, readings, measure, unit, beside.cells.reset_index(drop=True))


def _split_by_condition(
    readings: pd.DataFrame, info: pd.DataFrame, beside: Table, of_doses: list[str]
) -> pd.DataFrame:
    """The drugs, sorted, and each once for every condition that it had. The readings are pointed at these."""
    drugs = readings["drug"].to_numpy()
    # On a curve, a dose tells the points apart, and is no condition.
    on_curve = readings["dose"].notna().to_numpy() & (beside.options.doses == "area")
    steps = pd.factorize(readings["dose"].where(on_curve))[0] + 1
    points = readings["row"].to_numpy() + len(readings) * steps
    beside = beside.holding(beside.cells.assign(**{name: beside[name].mask(on_curve) for name in of_doses}))
    items = pd.Categorical.from_codes(drugs, info.index)
    conditions = conditions_of(beside, points, items, readings["value"].to_numpy())
    # A drug's conditions stay in the table's order, in which 2 comes before 10.
    ranks = info.index.argsort().argsort()[drugs]
    pairs = ranks * len(drugs) + pd.factorize(drugs + len(info) * pd.factorize(conditions)[0])[0]
    _, firsts, readings["drug"] = np.unique(pairs, return_index=True, return_inverse=True)
    info = info.iloc[drugs[firsts]].reset_index(drop=True)
    return label_drugs(info.assign(condition=conditions[firsts]), beside.account)


def _beside(table: Table, *taken: str) -> Table:
    """The columns that neither are `taken` nor describe the drugs or the lines."""
    return table.without([*taken, *detail_names(table), *table.named(*ALL_TISSUES)])


def _line_columns(table: Table, drug: str, known: Collection[str]) -> list[str]:
    """Those that are recognised, or else the one unexplained column of words, or that of `known` labels."""
    if ids := [name for name in table.line_ids if name != drug]:
        return ids
    explained = [drug, *drug_columns(table), *table.groupings]
    ids = [name for name in table.cells.columns[table.words] if name not in explained]
    people = [name for name in table.groupings if names_people([name])]
    if len(ids) != 1 or people:
        others = [*table.named(*ALL_TISSUES), *table.matching(ROLE_COLUMNS)]
        others += [name for name in ids if DESIGN.fullmatch(plain(name).removesuffix("id"))]
        ids = [name for name in ids if name not in others]
    if people and (len(ids) != 1 or table[ids[0]].nunique() < table[people[0]].nunique()):
        return people[:1]
    if len(ids) > 1:  # a drug's target may be known too, as the name of a feature
        shared = [name for name in table.columns_of(known) if name in ids]
        ids = [name for name in shared if table[name].groupby(table[drug]).nunique().max() > 1]
    if len(ids) != 1:
        raise table.account.error("has a row per line and drug. Name the column of lines with line_column.")
    return ids


def _recognise_genes(read: Responses, has_gene_column: bool) -> None:
    """If the responses are to knockouts, put them under their symbols, with the measure that they show."""
    account = read.rows.account
    labels = read.info.index.to_series().astype(str)
    parts = labels.str.normalize("NFKC").str.extract(_GENE).astype(object)
    has_ids = parts[0].notna().mean() > 0.9 and parts[0].str.len().median() <= _SYMBOL_LENGTH
    in_depmap = has_ids and read.rows.lines.str.match(r"ACH[-.]\d").mean() > 0.9
    names = plain(account.source + read.measure)
    if not (has_gene_column or in_depmap or _GENE_SCREEN.search(names)):
        return
    read.noun = "gene"
    account.note("read as a screen of genes, in which a sensitive line is one that depends on the gene.")
    if has_ids:
        read.info = label_drugs(read.info.assign(name=parts[0].fillna(labels), id=parts[1]), account)
    if direction_of(read.measure) is None and direction_of(account.source, whole_words=True) is None:
        if read.readings["value"].min() < 0:
            read.measure = "gene effect"
        elif read.readings["value"].max() <= 1 and (has_ids or re.search("dep|prob", names)):
            read.measure = "dependency probability"
