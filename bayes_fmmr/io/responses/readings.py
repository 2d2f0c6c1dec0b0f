"""What every shape of table is brought to: one reading after another, each of a line and a drug."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count
from bayes_fmmr.data.sample_groups import grouping_columns, labels_by_line
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.layouts.rows import Rows
from bayes_fmmr.io.layouts.sheet import Reader


@dataclass(frozen=True)
class Responses:
    rows: Rows  # the lines, with the text that stood beside them. A replicate has a row of its own.
    info: pd.DataFrame  # per drug: id, name, target, pathway, max_conc
    # Per cell that is not empty: row and drug (places in those two), value, censored, and word (the cell's
    # text if it is no number; only chosen drugs are refused for that). Where the table gives them, also top
    # (the highest dose in µM) and dose (that of a point on a curve).
    readings: pd.DataFrame
    measure: str | None
    turned: bool = False  # whether the table had a row per drug
    unit: str | None = None  # of all the values, if the table gives one
    witness: tuple[str, bool] | None = None  # another measure, and whether it shows high to be sensitive
    noun: str = "drug"  # or "gene"
    curves: pd.DataFrame | None = None  # (drug, dose) x places in `rows`, once the readings are areas


def as_readings(
    cells: pd.Series, parsed: tuple[np.ndarray, np.ndarray, np.ndarray], **columns: np.ndarray
) -> pd.DataFrame:
    """`parsed` is as `as_bounds` gives it for the cells. The `columns` are row, drug, and any others."""
    values, censored, words = parsed
    kept = ~np.isnan(values) | words
    codes = np.full(len(cells), -1, np.int32)
    codes[words], texts = pd.factorize(cells[words].astype(str))
    table = {
        name: column[kept] for name, column in (columns | {"value": values, "censored": censored}).items()
    }
    return pd.DataFrame(table | {"word": pd.Categorical.from_codes(codes[kept], texts)}, copy=False)


def groups_by_row(values: pd.DataFrame, reader: Reader, lines: np.ndarray) -> pd.DataFrame:
    """The columns that group the lines, with the same label in all the rows of a line."""
    names = dict.fromkeys([*grouping_columns(values), *grouping_columns(values, reader.sample_groups or [])])
    labels = {name: labels_by_line(values[name], lines).to_numpy()[lines] for name in names}
    return pd.DataFrame(labels, values.index, dtype=object)


def drug_identity(details: pd.DataFrame) -> pd.Series:
    return details["id"].where(details["id"].notna(), details["name"])


def has_drug(details: pd.DataFrame, source: str, account: Account) -> np.ndarray:
    """Which rows name a drug."""
    named = drug_identity(details).notna().to_numpy()
    if not named.any():
        raise InputError(
            f"{source}: the column of drugs is empty. Fill it in, or name another with drug_column."
        )
    if not named.all():
        account.warn(f"{source}: dropped {count(np.sum(~named), 'row')} without a drug.")
    return named
