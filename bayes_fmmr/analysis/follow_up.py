"""Questions that take a fit of their own: the markers of a combination's excess, and of resistance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.analysis import resistance
from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.drugs import find_drugs
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.data.terms import described_lines
from bayes_fmmr.errors import InputError
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.fitting.fmmr import FMMR
from bayes_fmmr.model.specification import check_share
from bayes_fmmr.results.effects import OVERALL
from bayes_fmmr.results.pairs.measured import (
    FEWEST_LINES,
    RESPONDERS,
    excess_by_line,
    measured_arms,
    measured_in,
    verdicts,
)

_LEADING = 10  # features that are listed though they are not called
_COLUMNS = "feature effect lower upper lfsr probability called carriers together_with"


def excess_markers(
    screen: Screen,
    untreated: Any,
    *,
    combinations: Any = None,
    lines: Any = None,
    error_rate: float = 0.05,
    **sampling: Any,
) -> pd.DataFrame:
    """The features that mark where a measured combination beats its two drugs added, the called ones first.

    Each combination's excess, line by line, is the response of a posterior with one cluster. A row has the
    columns of `Fit.biomarkers`, the `probability` of being a marker, and for a call the `verdict`: "synergy"
    if the excess rises with the feature, or "antagonism".

    Args:
        screen: With columns `A + B`, A and B among its responses.
        untreated: The response without a drug: a number, or a column of the responses.
        combinations: Their names. By default, all.
        lines: Cancer types, lines, a mask, or words such as "KRAS_mut". By default, all.
        error_rate: As in `Fit.biomarkers`. The combinations share it equally.
        sampling: For `FMMR.sample`, such as `seed` and `cores`.
    """
    check_share("error_rate", error_rate)
    measured = measured_in(screen)
    account = Account()
    tables = []
    if combinations is None:
        wanted = measured_arms(measured, account)
    else:
        names = find_drugs(combinations, screen.Y.columns, screen.drug_info)
        wanted = [arms for arms in measured_arms(measured, Account()) if arms.combination in names]
        if len(others := names.difference([arms.combination for arms in wanted])):
            raise InputError(
                f"{listing(others)} is no combination of two drugs that have columns of their own."
            )
    chosen, unsettled = described_lines(screen, lines), []
    for arms in wanted:
        excess = excess_by_line(measured, arms, untreated, account).where(chosen).rename(arms.combination)
        if excess.count() < FEWEST_LINES or not excess.std() > 1e-9:
            account.warn(
                f"Sought no markers for {arms.combination}: that takes {FEWEST_LINES} lines with every arm, "
                f"and an excess that varies. It has {count(excess.count(), 'such line')}."
            )
            continue
        fit = _fit(screen, excess, np.zeros(len(excess), np.int8), True, sampling)
        tables.append(
            _leading(fit, error_rate / len(wanted)).assign(combination=arms.combination, lines=excess.count())
        )
        if not fit.diagnostics().ok:
            unsettled.append(arms.combination)
    if unsettled:
        account.note(f"The fit of the excess failed a check for {listing(unsettled, 10)}. Raise rounds.")
    columns = ["combination", *_COLUMNS.split(), "lines"]
    table = pd.concat(tables)[columns] if tables else pd.DataFrame(columns=columns).astype({"called": bool})
    table["verdict"] = verdicts(table["effect"], table["called"])
    table = table.sort_values(["called", "probability"], ascending=False, kind="stable", ignore_index=True)
    table.attrs["account"] = account.close()
    return table


@dataclass(frozen=True, repr=False, eq=False)
class Resistance:
    """What `resistance_among` finds. docs/combinations.md explains the columns."""

    drug: Any
    lines: pd.DataFrame  # the expected responders that were tested, from the most resistant
    markers: pd.DataFrame  # the features that go with failure among them, the called ones first
    cancer_types: pd.DataFrame  # how each type's expected responders do, as `Fit.tissue_levels` gives it
    alternatives: pd.DataFrame  # the other drugs that the failing lines are sensitive to, the confident first
    fit: Fit  # of the drug in these lines

    def summary(self) -> list[str]:
        """The findings, in sentences."""
        called = self.markers.query("called")
        sure = self.alternatives.query("confident")
        types = self.cancer_types.query("called and direction == 'resistant'")["tissue"]
        markers = [f"{row.feature} ({row.fails_if})" for row in called.itertuples()] + types.tolist()
        return [
            f"{self.lines['fails'].sum()} of {count(self.lines, 'expected responder')} fail {self.drug}.",
            f"Failure goes with {listing(markers)}." if markers else "No marker of failure is called.",
            f"The failing lines are sensitive to {listing(sure['drug'])}."
            if len(sure)
            else "No other drug is a confident alternative for them.",
        ]

    def __repr__(self) -> str:
        return "\n".join([*self.summary(), *(f"Warning: {text}" for text in self.fit.diagnostics().messages)])


def resistance_among(
    screen: Screen,
    drug: Any,
    expected: Any,
    *,
    share: float = RESPONDERS,
    error_rate: float = 0.05,
    **sampling: Any,
) -> Resistance:
    """Among the lines that should respond to a drug: which fail, what marks them, and what they respond to.

    Args:
        screen: With all the features and drugs to search.
        drug: A name or ID.
        expected: Words such as "BRAF_mut" or "skin with high MITF"; or lines, cancer types or a mask, such as
            `fit.predict_memberships(screen.X)["1"] > 0.5`. It must not come from these lines' responses.
        share: A line fails if its response is not in this most sensitive share of all lines.
        error_rate: Of the calls, and the false discovery rate of the alternatives.
        sampling: For `FMMR.sample`, such as `seed` and `cores`.
    """
    check_share("share", share)
    check_share("error_rate", error_rate)
    measured = measured_in(screen)
    drug = find_drugs([drug], screen.Y.columns, screen.drug_info)[0]
    responses = screen.Y[drug].where(described_lines(screen, expected))
    if responses.count() < FEWEST_LINES:
        raise InputError(
            f"Only {responses.count()} of the expected responders were tested with {drug}, and a search "
            f"takes {FEWEST_LINES}. Widen the set, or test one feature with check_hypothesis."
        )
    fit = _fit(screen, responses, screen.censored[drug].to_numpy(), screen.high_is_sensitive, sampling)
    markers = _leading(fit, error_rate)
    rises = measured.sign * markers["effect"] < 0
    words = np.where(markers["carriers"].isna(), [["low"], ["high"]], [["absent"], ["present"]])
    markers.insert(1, "fails_if", np.where(rises, words[1], words[0]))
    percentile = resistance.percentiles(-measured.sign * screen.Y[drug])
    fails = (responses.notna() & measured.fails(drug, share)).to_numpy()
    lines = pd.DataFrame({"tissue": screen.tissues, "response": responses, "percentile": percentile})
    lines = lines.assign(fails=fails)[responses.notna()].sort_values(
        "percentile", ascending=False, kind="stable"
    )
    scores = resistance.Scores.as_measured(measured, measured.single_drugs.union([drug], sort=False))
    places = resistance.places(scores, fails)
    others = resistance.judged(places[(places["drug"] != drug) & (places["tested"] > 0)], error_rate)
    types = pd.DataFrame(columns=["tissue", "direction", "called"]).astype({"called": bool})
    if fit.record.scaling.types is not None:
        types = fit.tissue_levels(error_rate=error_rate).drop(columns="drug")
    return Resistance(drug, lines.rename_axis("line"), markers, types, resistance.alternatives(others), fit)


def _fit(screen: Screen, y: pd.Series, sides: np.ndarray, high: bool, sampling: dict[str, Any]) -> Fit:
    """Of one response, in the lines that have it."""
    rows = y.notna().to_numpy()
    Y = pd.DataFrame({y.name: y.to_numpy()[rows]}, y.index[rows])
    part = Screen(
        screen.X[rows],
        Y,
        screen.account,
        high,
        tissues=None if screen.tissues is None else screen.tissues[rows],
        censored=pd.DataFrame({y.name: sides[rows]}, Y.index),
        sample_groups=screen.sample_groups,
    )
    return FMMR(1).sample(part, **sampling)


def _leading(fit: Fit, error_rate: float) -> pd.DataFrame:
    table = fit.biomarkers(error_rate=error_rate).query(f"cluster == '{OVERALL}'")
    table = table.assign(probability=table["feature"].map(fit.marker_probabilities().iloc[:, 0]))
    table = table.sort_values(["called", "probability"], ascending=False, kind="stable", ignore_index=True)
    return table.head(max(_LEADING, table["called"].sum()))[_COLUMNS.split()]
