"""From a line's readings at several doses to one response: the area under its curve, over log dose.

The area is divided by the range, so it is a mean in the units of the readings. It needs no fitted curve and
no extrapolation, but is comparable only over the same doses.
"""

from itertools import product

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.measures import full_share
from bayes_fmmr.data.values import measured_values
from bayes_fmmr.io.doses import FEWEST_DOSES, UNKNOWN
from bayes_fmmr.io.responses import Responses

_SAME = 0.02  # log10 doses this close are one dose, rounded in two ways


def take_areas(read: Responses, chosen: pd.Index) -> None:
    """Put one reading in the place of each curve of the chosen drugs, and keep those curves."""
    readings = read.readings
    account = read.rows.account
    if "dose" not in readings:
        return
    # Words and infinities stay, to be refused with all the others.
    on_curve = readings["dose"].notna() & np.isfinite(readings["value"])
    wells = readings[on_curve & (readings["dose"] > 0) & read.info.index.isin(chosen)[readings["drug"]]]
    if wells.empty:
        return
    if n_unknown := (readings["dose"] == UNKNOWN).sum():
        account.warn(f"left out {count(n_unknown, 'reading')} without a dose.")
    values = measured_values(wells[["value"]].to_numpy(), wells.index, pd.Index([read.measure]), account)
    wells = wells.assign(value=values.iloc[:, 0], step=np.log10(wells["dose"]).round(2)).dropna(
        subset="value"
    )
    wells["dose"] = wells.groupby(["drug", "step"])["dose"].transform("median")
    points = wells.groupby(["drug", "row", "dose"])["value"].agg(["size", "mean", "var"])
    full = full_share(read.measure, points["mean"].to_numpy())
    limits = (None, None) if full is None else (0, full)

    curves = {}
    areas = []
    short = []
    for drug, means in points["mean"].groupby("drug"):
        label = read.info.index[drug]
        table = means.droplevel("drug").unstack()
        shared = _over_shared_doses(table.clip(*limits))
        widths = np.gradient(np.log10(shared.columns.to_numpy(float)))  # the midpoint rule
        area = (shared @ widths / widths.sum()).clip(*limits)
        areas.append(area.rename("value").reset_index().assign(drug=drug, censored=np.int8(0)))
        curves[label] = table.loc[shared.index].T.astype(np.float32)
        short += [f"{label} in {read.rows.lines.iat[row]}" for row in table.index.difference(shared.index)]
    read.readings = pd.concat([readings[~on_curve], *areas], ignore_index=True)
    read.curves = pd.concat(curves, names=["drug", "dose"])

    cut = "" if full is None else f", cut to between 0 and {full:g},"
    account.note(
        f"the response to {count(curves, 'drug')} is the area under the curve: the mean of "
        f"{read.measure or 'the values'}{cut} over the log doses that the lines share. For a column at each "
        "dose, set doses to 'apart'."
    )
    _note_agreement(points, account)
    if short:
        account.warn(f"left out {count(short, 'curve')} that lack some of that range: {listing(short, 3)}.")


def _over_shared_doses(table: pd.DataFrame) -> pd.DataFrame:
    """Of lines x doses, the range that most lines span and those lines, with their gaps interpolated."""
    steps = np.log10(table.columns.to_numpy(float))
    measured = table.notna().to_numpy()
    first = np.where(measured, steps, np.inf).min(axis=1)
    last = np.where(measured, steps, -np.inf).max(axis=1)
    enough = measured.sum(axis=1) >= min(FEWEST_DOSES, measured.sum(axis=1).max())

    def spanning(low: float, high: float) -> np.ndarray:
        return enough & (first <= low + _SAME) & (last >= high - _SAME)

    # Losing a tenth of the lines counts as much as losing a quarter of the range.
    shares = np.linspace(0, 1, 21)
    options = [np.unique(np.quantile(end[enough], shares, method="lower")) for end in (first, last)]
    low, high = max(product(*options), key=lambda ends: spanning(*ends).mean() ** 3 * (ends[1] - ends[0]))
    values = table.to_numpy(copy=True)
    for row in np.flatnonzero(~measured.all(axis=1)):
        values[row] = np.interp(steps, steps[measured[row]], values[row, measured[row]])
    return pd.DataFrame(values, *table.axes).loc[spanning(low, high), (steps >= low) & (steps <= high)]


def _note_agreement(points: pd.DataFrame, account: Account) -> None:
    repeated = points[points["size"] > 1]
    if len(repeated) > 1 and (within := repeated["var"].mean()) > 0:
        between = max(repeated["mean"].var() - (repeated["var"] / repeated["size"]).mean(), 0)
        account.note(
            f"averaged the replicates at {len(repeated):,} of the curves' {count(points, 'point')}. Their SD "
            f"is {np.sqrt(within):.2g}, and their intraclass correlation is "
            f"{between / (between + within):.2f}."
        )
