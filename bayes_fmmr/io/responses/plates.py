"""From a plate reader's raw signal to viability: (well - blank) / (vehicle - blank), plate by plate."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.arms import PLUS, UNTREATED
from bayes_fmmr.data.labels import plain
from bayes_fmmr.data.measures import direction_of, is_raw_signal
from bayes_fmmr.data.values import as_bounds, as_levels, as_text
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.layouts.conditions import REPEATS, condition_columns
from bayes_fmmr.io.layouts.known import GDSC_WELLS
from bayes_fmmr.io.layouts.sheet import Reader, Sheet
from bayes_fmmr.io.responses.doses import curve_doses, dose_columns, read_doses

# Names of columns, and what their cells call a well, as `plain` spells them.
ROLE_COLUMNS = (
    "tag",
    "welltype",
    "type",
    "role",
    "wellrole",
    "content",
    "control",
    "controltype",
    "sampletype",
)
_PLATE = re.compile(r"(assay)?(plate|barcode|platebarcode|scan)(id|no|nr|number|name)?")
_POSITION = re.compile(r"(well)?(well|position|row|col(umn)?)(id|no|number)?")
_CONTROL = "(control|ctrl|con)"
_ROLES = {
    "vehicle": rf"\d*(dmso|vehicle|solvent)(\d+|only|dmso|{_CONTROL})?|neg(ative)?{_CONTROL}?|veh",
    "untreated": rf"{UNTREATED.pattern}|ctrl|cellsonly",
    "blank": rf"(blank|background|empty|nocells?|cellfree|medi(a|um)(only|blank)?){_CONTROL}?",
    "positive": rf"pos(itive)?{_CONTROL}?\d*",
}
_CODES = {"vehicle": "nc1?", "untreated": "nc0", "blank": "b|bl|blk", "positive": r"pc\d*"}  # never of drugs
_FEWEST_WELLS = 4  # from which the spread of a plate's controls is judged


def normalise_wells(
    sheet: Sheet, line: str, drug: str, column: str, measure: str, reader: Reader
) -> tuple[Sheet, str]:
    """The treated wells, with viabilities in `column` if it held a raw signal; and the measure's name."""
    account, of_doses = reader.account, dose_columns(sheet, measure)
    if not of_doses and not is_raw_signal(measure):
        return sheet, measure
    if sheet.layout is GDSC_WELLS:
        sheet = _single_drug_wells(sheet, account)
    roles, role_columns = _roles(sheet, line, drug, read_doses(sheet, of_doses)[0])
    treated, unharmed = (roles == "").to_numpy(), roles.isin(["vehicle", "untreated"]).to_numpy()
    signal, _, words = as_bounds(sheet.column(column))
    lines, drugs = (pd.factorize(sheet.column(name))[0] for name in (line, drug))
    has_curves = not np.isnan(curve_doses(sheet, of_doses, lines, drugs)[treated]).all()
    is_raw = is_raw_signal(measure)
    if has_curves and np.isfinite(signal[unharmed]).any():
        # Untreated wells of a viability lie at 1 or 100, and those of an inhibition near 0.
        level, typical = np.nanmedian(signal[unharmed]), np.nanmedian(np.abs(signal[treated]))
        is_raw |= level > (typical / 2 if direction_of(measure) is None else 200)
    if is_raw and unharmed.any():
        viability = _viability(sheet.without(role_columns), line, of_doses, signal, roles, account)
        cells = np.where(words, sheet.column(column), viability) if words.any() else viability
        sheet = replace(sheet, cells=sheet.cells.assign(**{column: cells}))
        return sheet.only(treated).without(role_columns), "viability"
    if is_raw and has_curves:
        raise InputError(
            f"{sheet.name}: {measure} is a raw signal, but no well is a vehicle control. Call their drug "
            "DMSO or give them a dose of 0. If the values are normalised, call the column viability."
        )
    has_arms = any(PLUS in str(name) for name in sheet.column(drug).unique())
    if has_curves and reader.doses == "area" and not has_arms and not treated.all():
        account.note(f"{sheet.name}: left out {count(np.sum(~treated), 'row')} of controls.")
        return sheet.only(treated).without(role_columns), measure
    return sheet, measure


def _single_drug_wells(sheet: Sheet, account: Account) -> Sheet:
    """In GDSC's layout a well has a row for each of its tags, such as a second drug, its solvent, or FAIL."""
    tags = as_text(sheet.column(sheet.spelled["tag"])).fillna("").astype(str).str.upper()
    wells = sheet.cells.groupby(sheet.named(("barcode", "scanid", "position")), dropna=False).ngroup()
    kept = ~tags.isin(["DMSO", "UN-USED", "SC"])
    for marked, kind in ((tags == "FAIL", "that failed"), (tags.str.endswith("-C"), "of combinations")):
        if marked.any():
            account.warn(f"{sheet.name}: left out {count(wells[marked].nunique(), 'well')} {kind}.")
            kept &= ~wells.isin(wells[marked])
    return sheet.only((kept & ~tags.str.startswith("PC")).to_numpy())


def _roles(sheet: Sheet, line: str, drug: str, doses: np.ndarray) -> tuple[pd.Series, list[str]]:
    """Each well's role among _ROLES, or "" if it was treated; and the columns that only say that."""
    roles, columns = pd.Series(np.where(doses == 0, "vehicle", ""), sheet.cells.index, object), []
    for name in (drug, line, *sheet.named(ROLE_COLUMNS)):
        patterns = {"blank": _ROLES["blank"]} if name == line else _ROLES
        if name not in (drug, line):
            patterns = {role: f"{pattern}|{_CODES[role]}" for role, pattern in _ROLES.items()}
        found = {
            cell: role
            for cell in sheet.column(name).dropna().unique()
            for role, pattern in reversed(patterns.items())
            if re.fullmatch(pattern, plain(cell))
        }
        if found:
            said = sheet.column(name).astype(object).map(found)
            roles = roles.where(said.isna(), said)
        if found and name not in (drug, line):
            columns.append(name)
    return roles, columns


def _viability(
    sheet: Sheet, line: str, of_doses: list[str], signal: np.ndarray, roles: pd.Series, account: Account
) -> np.ndarray:
    """By row. It is NaN on a plate whose controls are absent, or do not stand clear of its blanks."""
    plates = [name for spelled, name in sheet.spelled.items() if _PLATE.fullmatch(spelled)]
    runs = [
        name
        for spelled, name in sorted(sheet.spelled.items())
        if (REPEATS.fullmatch(spelled) or condition_columns([name]))
        and not (_POSITION.fullmatch(spelled) or (plates and "rep" in spelled))
        and name not in (line, *plates, *of_doses, *sheet.named(sheet.layout.drug_ids))
    ]
    keys = pd.DataFrame({name: _codes(sheet.column(name)) for name in (line, *plates, *runs)})
    wells = pd.Series(signal)
    is_role = {role: (roles == role).to_numpy() & ~np.isnan(signal) for role in ("", *_ROLES)}
    if plates and (keys[line] < 0).any():  # the controls of a plate with one line need not name it
        named = keys[line].where(keys[line] >= 0).groupby([keys[name] for name in plates])
        keys[line] = keys[line].mask(
            (keys[line] < 0) & (named.transform("nunique") == 1), named.transform("max")
        )

    unharmed = is_role["vehicle"] | is_role["untreated"]
    sets = _finest_sets(keys, [line, *plates], runs, unharmed, is_role[""])
    has_vehicle = np.isin(sets, sets[is_role["vehicle"]])
    top, top_sd, n_wells = _level(wells.where(np.where(has_vehicle, is_role["vehicle"], unharmed)), sets)
    blank_sets = _finest_sets(keys, plates, [*runs, line], is_role["blank"], is_role[""])
    bottom, bottom_sd, _ = np.nan_to_num(_level(wells.where(is_role["blank"]), blank_sets))
    # Z' < 0 (Zhang et al. 1999): the two kinds of control overlap within three SDs.
    noise = np.where(n_wells >= _FEWEST_WELLS, 3 * (top_sd + bottom_sd), 0)
    is_sound = top - bottom > np.maximum(noise, 0.2 * np.abs(bottom))

    if not (is_sound & is_role[""]).any():
        raise InputError(
            f"{sheet.name}: no treated well has vehicle wells of its own line and plate, well above the "
            "blanks. Name the line and the plate of each vehicle well."
        )
    what = "plate" if plates else "line"
    blanks = "less their blank wells" if is_role["blank"].any() else "without blank wells"
    account.note(
        f"{sheet.name}: divided the signal by the mean of the vehicle wells of each {what}, {blanks} "
        f"({count(np.unique(sets[is_role[''] & is_sound]), what)})."
    )
    labels = as_text(sheet.column(plates[0] if plates else line))
    for faulty, fault in (
        (np.isnan(top), "without vehicle wells"),
        (~np.isnan(top) & ~is_sound, "whose vehicle wells are too weak or too scattered (Z' below 0)"),
    ):
        if len(left_out := labels[faulty & is_role[""]].unique()):
            account.warn(f"{sheet.name}: left out {count(left_out, what)} {fault}: {listing(left_out)}.")
    return (signal - bottom) / np.where(is_sound, top - bottom, np.nan)


def _codes(column: pd.Series) -> np.ndarray:
    return pd.factorize(column if column.dtype.kind in "fiu" else as_levels(column, Account()))[0]


def _finest_sets(
    keys: pd.DataFrame, needed: list[str], optional: list[str], controls: np.ndarray, treated: np.ndarray
) -> np.ndarray:
    """Codes of the wells that share their controls. An optional column counts if its sets have their own."""

    def codes(names: list[str]) -> np.ndarray:
        return keys.groupby(names).ngroup().to_numpy() if names else np.zeros(len(keys), int)

    def covered(names: list[str]) -> float:
        sets = codes(names)
        return float(np.isin(sets[treated], sets[controls]).sum())

    enough = 0.9 * covered(needed)
    for name in optional:
        if enough and covered([*needed, name]) >= enough:
            needed = [*needed, name]
    return codes(needed)


def _level(controls: pd.Series, sets: np.ndarray) -> np.ndarray:
    """(3, row) the mean of the controls in each row's set but for outliers, their robust SD and number."""
    deviations = (controls - controls.groupby(sets).transform("median")).abs()
    sd = 1.4826 * deviations.groupby(sets).transform("median")
    usual = controls.where(deviations <= 5 * sd).groupby(sets)
    return np.array([usual.transform("mean"), sd, usual.transform("count")])
