"""From a plate reader's raw signal to viability: (well - blank) / (vehicle - blank), plate by plate."""

import re

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.arms import PLUS, UNTREATED
from bayes_fmmr.data.labels import plain
from bayes_fmmr.data.measures import direction_of, is_raw_signal
from bayes_fmmr.data.values import as_bounds, as_levels
from bayes_fmmr.io.conditions import DESIGN
from bayes_fmmr.io.doses import curve_doses, dose_columns, read_doses
from bayes_fmmr.io.layouts import GDSC_WELLS
from bayes_fmmr.io.table import Table

# Names of columns, and what their cells call a well, as `plain` spells them.
ROLE_COLUMNS = "tag|(well|control|sample)?type|(well)?role|content|control"
_PLATE = r"(assay)?(plate|barcode|platebarcode|scan)(id|no|nr|number|name)?"
_POSITION = r"(well)?(well|position|row|col(umn)?)(id|no|number)?"
_CONTROL = "(control|ctrl|con)"
_ROLES = {
    "vehicle": rf"\d*(dmso|vehicle|solvent)(\d+|only|dmso|{_CONTROL})?|neg(ative)?{_CONTROL}?|veh",
    "untreated": rf"{UNTREATED.pattern}|ctrl|cellsonly",
    "blank": rf"(blank|background|empty|nocells?|cellfree|medi(a|um)(only|blank)?){_CONTROL}?",
    "positive": rf"pos(itive)?{_CONTROL}?\d*",
}
_CODES = {"vehicle": "nc1?", "untreated": "nc0", "blank": "b|bl|blk", "positive": r"pc\d*"}  # never of drugs
_FEWEST_WELLS = 4  # from which the spread of a plate's controls is judged


def normalise_wells(table: Table, line: str, drug: str, measure: str) -> tuple[Table, str]:
    """The treated wells, with viabilities if the column `measure` held a raw signal; and their column."""
    of_doses = dose_columns(table, measure)
    is_raw = is_raw_signal(measure)
    if not of_doses and not is_raw:
        return table, measure
    if table.layout is GDSC_WELLS:
        table = _single_drug_wells(table)
    wells, roles = _with_roles(table, line, drug, read_doses(table, of_doses)[0])
    treated = roles == ""
    unharmed = (roles == "vehicle") | (roles == "untreated")
    signal, _, words = as_bounds(table[measure])
    lines, drugs = (pd.factorize(table[name])[0] for name in (line, drug))
    has_curves = not np.isnan(curve_doses(table, of_doses, lines, drugs)[treated]).all()
    if has_curves and np.isfinite(signal[unharmed]).any():
        # Untreated wells of a viability lie at 1 or 100, and those of an inhibition near 0.
        typical = np.nanmedian(np.abs(signal[treated]))
        is_raw |= np.nanmedian(signal[unharmed]) > (typical / 2 if direction_of(measure) is None else 200)
    if is_raw and unharmed.any():
        wells = wells.without([measure])
        viability = _viability(wells.without(of_doses), line, signal, roles)
        cells = np.where(words, table[measure], viability) if words.any() else viability
        return wells.holding(wells.cells.assign(viability=cells)).only(treated), "viability"
    if is_raw and has_curves:
        raise table.account.error(
            f"{measure} is a raw signal, but no well is a vehicle control. Call their drug DMSO or give them "
            "a dose of 0. If the values are normalised, call the column viability."
        )
    has_arms = any(PLUS in str(name) for name in table[drug].unique())
    if has_curves and table.options.doses == "area" and not has_arms and not treated.all():
        table.account.note(f"left out {count(np.sum(~treated), 'row')} of controls.")
        return wells.only(treated), measure
    return table, measure


def _single_drug_wells(table: Table) -> Table:
    """In GDSC's layout a well has a row for each of its tags, such as a second drug, its solvent, or FAIL."""
    tags = table.text(table.spelled["tag"]).fillna("").astype(str).str.upper()
    wells = table.cells.groupby(table.named("barcode", "scanid", "position"), dropna=False).ngroup()
    kept = ~tags.isin(["DMSO", "UN-USED", "SC"]) & ~tags.str.startswith("PC")
    for tagged, kind in ((tags == "FAIL", "that failed"), (tags.str.endswith("-C"), "of combinations")):
        if tagged.any():
            table.account.warn(f"left out {count(wells[tagged].nunique(), 'well')} {kind}.")
            kept &= ~wells.isin(wells[tagged])
    return table.only(kept)


def _with_roles(table: Table, line: str, drug: str, doses: np.ndarray) -> tuple[Table, np.ndarray]:
    """The table without the columns that only say each well's role; and that role, or "" if treated."""
    coded = {role: f"{pattern}|{_CODES[role]}" for role, pattern in _ROLES.items()}
    columns = dict.fromkeys(table.matching(ROLE_COLUMNS), coded)
    roles = np.where(doses == 0, "vehicle", "").astype(object)
    spent = []
    for name, patterns in ({drug: _ROLES, line: {"blank": _ROLES["blank"]}} | columns).items():
        codes, cells = pd.factorize(table[name], use_na_sentinel=False)
        said = [
            next((role for role in patterns if re.fullmatch(patterns[role], plain(cell))), "")
            for cell in cells
        ]
        of_rows = np.array(said, object)[codes]
        roles = np.where(of_rows == "", roles, of_rows)
        if any(said) and name not in (drug, line):
            spent.append(name)
    return table.without(spent), roles


def _viability(table: Table, line: str, signal: np.ndarray, roles: np.ndarray) -> np.ndarray:
    """By row. It is NaN on a plate whose controls are absent, or do not stand clear of its blanks."""
    plates = table.matching(_PLATE)
    others = [line, *plates, *table.matching(_POSITION), *table.named(*table.layout.drug_ids)]
    if plates:  # a replicate is then a well on one of them
        others += table.matching(".*rep.*")
    runs = sorted((name for name in table.matching(DESIGN) if name not in others), key=plain)
    keys = pd.DataFrame(
        {name: pd.factorize(as_levels(table[name], Account()))[0] for name in (line, *plates, *runs)}
    )
    if plates and (keys[line] < 0).any():  # the controls of a plate with one line need not name it
        named = keys[line].where(keys[line] >= 0).groupby([keys[name] for name in plates])
        keys[line] = keys[line].mask(named.transform("nunique") == 1, named.transform("max"))
    treated, vehicle, untreated, blank = (
        (roles == role) & ~np.isnan(signal) for role in ("", "vehicle", "untreated", "blank")
    )
    sets = _finest_sets(keys, [line, *plates], runs, vehicle | untreated, treated)
    top, top_sd, n_wells = _level(signal, np.where(np.isin(sets, sets[vehicle]), vehicle, untreated), sets)
    blank_sets = _finest_sets(keys, plates, [*runs, line], blank, treated)
    bottom, bottom_sd, _ = np.nan_to_num(_level(signal, blank, blank_sets))
    # Z' < 0 (Zhang et al. 1999): the two kinds of control overlap within three SDs.
    noise = np.where(n_wells >= _FEWEST_WELLS, 3 * (top_sd + bottom_sd), 0)
    is_sound = top - bottom > np.maximum(noise, 0.2 * np.abs(bottom))

    if not (is_sound & treated).any():
        raise table.account.error(
            "no treated well has vehicle wells of its own line and plate, well above the blanks. "
            "Name the line and the plate of each vehicle well."
        )
    noun = "plate" if plates else "line"
    table.account.note(
        f"divided the signal by the mean of the vehicle wells of each {noun}, "
        f"{'less their' if blank.any() else 'without'} blank wells "
        f"({count(np.unique(sets[treated & is_sound]), noun)})."
    )
    faults = {
        "without vehicle wells": np.isnan(top),
        "whose vehicle wells are too weak or too scattered (Z' below 0)": ~np.isnan(top) & ~is_sound,
    }
    for fault, rows in faults.items():
        if len(left_out := table.text([*plates, line][0])[rows & treated].unique()):
            table.account.warn(f"left out {count(left_out, noun)} {fault}: {listing(left_out)}.")
    return (signal - bottom) / np.where(is_sound, top - bottom, np.nan)


def _finest_sets(
    keys: pd.DataFrame, needed: list[str], optional: list[str], controls: np.ndarray, treated: np.ndarray
) -> np.ndarray:
    """Codes of the wells that share their controls. An optional column counts if its sets have their own."""

    def n_covered(sets: np.ndarray) -> int:
        return int(np.isin(sets[treated], sets[controls]).sum())

    sets = keys.groupby(needed).ngroup().to_numpy() if needed else np.zeros(len(keys), int)
    enough = 0.9 * n_covered(sets)
    for name in optional:
        finer = keys.groupby([sets, name]).ngroup().to_numpy()
        if n_covered(finer) >= enough > 0:
            sets = finer
    return sets


def _level(signal: np.ndarray, is_control: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """(3, row) the mean of the controls in each row's set but for outliers, their robust SD and number."""
    controls = pd.Series(signal).where(is_control)
    deviations = (controls - controls.groupby(sets).transform("median")).abs()
    sd = 1.4826 * deviations.groupby(sets).transform("median")
    usual = controls.where(deviations <= 5 * sd).groupby(sets)
    return np.array([usual.transform("mean"), sd, usual.transform("count")])
