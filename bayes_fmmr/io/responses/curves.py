"""From a line's readings at several doses to one response: the area under its curve, over log dose.

The area is divided by the range, so it is a mean in the units of the readings. It needs no fitted curve and
no extrapolation, but is comparable only over the same doses.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.measures import full_share
from bayes_fmmr.data.missing_codes import without_missing_codes
from bayes_fmmr.io.responses.doses import FEWEST_DOSES, UNKNOWN
from bayes_fmmr.io.responses.readings import Responses

_SAME = 0.02  # log10 doses this close are one dose, rounded in two ways


def with_areas(read: Responses, chosen: pd.Index, account: Account) -> Responses:
    """The responses with one reading in place of each curve of the chosen drugs, and with those curves."""
    readings, source = read.readings, read.rows.name
    if "dose" not in readings:
        return read
    # Words and infinities stay, to be refused with all the others.
    on_curve = readings["dose"].notna() & np.isfinite(readings["value"])
    wells = readings[on_curve & (readings["dose"] > 0) & read.info.index.isin(chosen)[readings["drug"]]]
    if wells.empty:
        return read
    if n_unknown := (readings["dose"] == UNKNOWN).sum():
        account.warn(f"{source}: left out {count(n_unknown, 'reading')} without a dose.")
    values = without_missing_codes(wells[["value"]].to_numpy(), pd.Index([read.measure]), source, account)
    wells = wells.assign(value=values[:, 0], step=np.log10(wells["dose"]).round(2)).dropna(subset="value")
    wells["dose"] = wells.groupby(["drug", "step"])["dose"].transform("median")
    means = wells.groupby(["drug", "row", "dose"])["value"].mean()
    full = full_share(read.measure or "", means.to_numpy())

    curves, areas, short = {}, [], []
    for drug, points in means.groupby("drug"):
        table = points.droplevel("drug").unstack()
        shared = _over_shared_doses(table if full is None else table.clip(0, full))
        steps = np.log10(shared.columns.to_numpy(float))
        widths = np.gradient(steps)  # the midpoint rule: evenly spaced doses count alike
        area = shared.to_numpy() @ widths / widths.sum()
        areas.append(
            pd.DataFrame({"row": shared.index, "drug": drug, "value": area.clip(0, full) if full else area})
        )
        curves[read.info.index[drug]] = table.loc[shared.index].T.astype(np.float32)
        short += [
            f"{read.info.index[drug]} in {read.rows.ids.iat[row, 0]}"
            for row in table.index.difference(shared.index)
        ]

    cut = "" if full is None else f", cut to between 0 and {full:g},"
    account.note(
        f"{source}: the response to {count(curves, 'drug')} is the area under the curve: the mean of "
        f"{read.measure or 'the values'}{cut} over the log doses that the lines share. For a column at each "
        "dose, set doses to 'apart'."
    )
    _note_agreement(wells, source, account)
    if short:
        account.warn(
            f"{source}: left out {count(short, 'curve')} that lack some of that range: {listing(short, 3)}."
        )
    summaries = pd.concat(areas).assign(censored=np.int8(0))
    return replace(
        read,
        readings=pd.concat([readings[~on_curve], summaries], ignore_index=True),
        curves=pd.concat(curves, names=["drug", "dose"]),
    )


def _over_shared_doses(table: pd.DataFrame) -> pd.DataFrame:
    """Of lines x doses, the range that most lines span and those lines, with their gaps interpolated."""
    steps, values = np.log10(table.columns.to_numpy(float)), table.to_numpy(copy=True)
    measured = ~np.isnan(values)
    first = np.where(measured, steps, np.inf).min(axis=1)
    last = np.where(measured, steps, -np.inf).max(axis=1)
    enough = measured.sum(axis=1) >= min(FEWEST_DOSES, measured.sum(axis=1).max())

    def spanning(ends: tuple[float, float]) -> np.ndarray:
        return enough & (first <= ends[0] + _SAME) & (last >= ends[1] - _SAME)

    # Losing a tenth of the lines counts as much as losing a quarter of the range.
    options = (
        np.unique(np.quantile(end[enough], np.linspace(0, 1, 21), method="lower")) for end in (first, last)
    )
    low, high = max(product(*options), key=lambda ends: spanning(ends).mean() ** 3 * (ends[1] - ends[0]))
    kept = spanning((low, high))
    for row in np.flatnonzero(kept & ~measured.all(axis=1)):
        values[row] = np.interp(steps, steps[measured[row]], values[row, measured[row]])
    return pd.DataFrame(values, *table.axes).loc[kept, (steps >= low) & (steps <= high)]


def _note_agreement(wells: pd.DataFrame, source: str, account: Account) -> None:
    points = wells.groupby(["drug", "row", "dose"])["value"].agg(["size", "mean", "var"])
    repeated = points[points["size"] > 1]
    if len(repeated) > 1 and (within := repeated["var"].mean()) > 0:
        between = max(repeated["mean"].var() - (repeated["var"] / repeated["size"]).mean(), 0)
        account.note(
            f"{source}: averaged the replicates at {len(repeated):,} of the curves' "
            f"{count(points, 'point')}. Their SD is {np.sqrt(within):.2g}, and their intraclass "
            f"correlation is {between / (between + within):.2f}."
        )
