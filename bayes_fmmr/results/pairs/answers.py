"""Pairs of drugs: the methods that a fit and an analysis share. docs/combinations.md explains the columns."""

from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, listing
from bayes_fmmr.data.matching import match_labels
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.results import effects
from bayes_fmmr.results.clusters import memberships as clusters
from bayes_fmmr.results.markers.biomarkers import biomarker_table
from bayes_fmmr.results.pairs.measured import (
    RESPONDERS,
    Arms,
    Measured,
    excess_by_line,
    mean_excess,
    measured_arms,
    measured_in,
    measured_of,
    verdicts,
)
from bayes_fmmr.results.pairs.single_agents import DRAWS, LEAST_SHARE, SingleAgents, pair_by_line, pair_table
from bayes_fmmr.results.predictions.new_lines import new_lines
from bayes_fmmr.results.record import Record
from bayes_fmmr.results.tables import checked
from bayes_fmmr.results.values import fitted_draws, kept_features
from bayes_fmmr.statistics.chance import q_values

_MEASURED_COLUMNS = "combination drug partner lines predicted measured correlation"
_NOT_ADDED = "{} share a name or their targets, so the pair is predicted by the better drug, and not added."
_EXCESS_COLUMNS = "complete excess lower upper p_value"


class PairAnswers:
    """Predicted pairs are hypotheses from single drugs. They weigh neither dose nor toxicity."""

    @checked
    def pairs(
        self,
        lines: Any = None,
        untreated: Any = None,
        *,
        drug: Any = None,
        share: float = RESPONDERS,
        least_gain: float | None = None,
        level: float = 0.9,
        error_rate: float = 0.05,
    ) -> pd.DataFrame:
        """A row for each two drugs: what they would do together, and the `gain` over the better one `alone`.

        Confident pairs come first, then others that gain, each by how well they do `combined`.

        Args:
            lines: A cancer type, a line, a list of either, or a mask. By default, all.
            untreated: The response without a drug: a number, or a column of the responses. With it, effects
                add, or surviving shares multiply, and the table has mean responses. Without it, the table has
                shares of lines that respond.
            drug: Only this drug's partners.
            share: A line responds if, without its noise, it reaches this most sensitive share of all lines.
            least_gain: `probability` is that of a larger gain. By default 0.05 of the lines, or 0 if
                effects add.
            level: What the intervals hold. `lower` and `upper` are the gain's.
            error_rate: The chance that any `confident` row of the table gains less.
        """
        if least_gain is None:
            least_gain = LEAST_SHARE if untreated is None else 0.0
        if not isinstance(least_gain, Real) or not 0 <= least_gain < np.inf:
            raise InputError(f"least_gain must be a number from 0 up, not {least_gain!r}.")
        chosen = self._measured.lines(lines)
        agents = self._single_agents_for(untreated)
        position = None if drug is None else agents.position(drug)
        return pair_table(agents, chosen, untreated, position, share, least_gain, level, error_rate)

    @checked
    def predict_pair(
        self,
        drug: Any,
        partner: Any,
        X: Any = None,
        untreated: Any = None,
        *,
        share: float = RESPONDERS,
        level: float = 0.9,
    ) -> pd.DataFrame:
        """By line: the response to both, limits that hold `level` of measurements, and which `serves`.

        `X` has new lines' features; without it, these are the fitted lines, given their responses. With
        `untreated` the response is in your units. Without it, it is that to the line's better drug, in the
        drug's standard deviations from where responding begins. See `pairs` for `untreated` and `share`.
        """
        agents = self._single_agents_for(untreated)
        pair = agents.position(drug), agents.position(partner)
        labels = agents.measured.responses.index
        control, base, full = agents.baseline(untreated)
        if control in pair:
            raise InputError(f"{untreated} is the untreated arm. Name two drugs.")
        wanted = [*pair] if control is None else [*pair, control]
        draws = agents.draws[wanted]
        if X is not None:
            labels, fitted = self._fitted_at(X, agents.drugs[wanted])
            draws = np.array([agents.as_new(d, each) for d, each in zip(wanted, fitted, strict=True)])
        account = Account()
        if untreated is not None and agents.same_mechanism[pair]:
            account.note(_NOT_ADDED.format(f"{drug} and {partner}"))
        columns = pair_by_line(
            agents, pair, draws[:2], base if control is None else draws[2], full, share, level
        )
        table = pd.DataFrame(columns, labels.rename("line"))
        table.attrs["account"] = account.close()
        return table

    def pair_markers(
        self, drug: Any, partner: Any, lines: Any = None, untreated: Any = None, *, share: float = RESPONDERS
    ) -> pd.DataFrame:
        """The two drugs' called markers and clusters, by how well they tell apart the lines that each serves.

        A row has a feature's mean in the lines that only `drug` serves, only `partner`, both and neither.
        `separation` is the first less the second, in the feature's standard deviations. It describes, and
        makes no call of its own. See `pairs` for `lines`, `untreated` and `share`.
        """
        chosen = self._measured.lines(lines)
        agents = self._single_agents
        serves = self.predict_pair(drug, partner, None, untreated, share=share)["serves"].to_numpy()[chosen]
        calls, values = self._markers_of(agents.drugs[[agents.position(drug), agents.position(partner)]])
        means = values[chosen].groupby(serves).mean().reindex(["drug", "partner", "both", "neither"]).T
        means["separation"] = (means["drug"] - means["partner"]) / values.std()
        table = calls.join(
            means.rename(columns=lambda name: f"in_{name}" if name != "separation" else name), on="feature"
        )
        return table.sort_values("separation", key=np.abs, ascending=False, kind="stable", ignore_index=True)

    @checked
    def measured_pairs(
        self,
        screen: Screen | None = None,
        untreated: Any = None,
        *,
        lines: Any = None,
        level: float = 0.9,
        error_rate: float = 0.05,
    ) -> pd.DataFrame:
        """A row for each measured combination: predicted against measured and, with `untreated`, the excess.

        `screen` has the combinations, as columns `A + B` beside A and B; by default they are among the fitted
        responses. The `excess` is the mean by which a combination beats its two measured drugs added, with an
        interval that holds `level`. `verdict` is "synergy" or "antagonism" at the false discovery rate
        `error_rate`. See `pairs` for `lines` and `untreated`.
        """
        measured = self._measured if screen is None else measured_in(screen)
        account = Account()
        rows = []
        if untreated is not None and measured.sign != self._measured.sign:
            raise InputError(
                f"The screen has high_is_sensitive={measured.high_is_sensitive} and the fit the opposite, so "
                "their effects cannot be added. Read both alike, or leave out untreated to compare ranks."
            )
        chosen = measured.lines(lines)
        agents = self._single_agents
        if untreated is not None and (full := measured.full_effect(untreated)) is not None:
            account.note(
                f"A complete kill is a response of {full:g}, so the surviving shares multiply (Bliss)."
            )
        for arms in measured_arms(measured, account):
            try:
                pair = agents.position(arms.drug), agents.position(arms.partner)
            except InputError as error:
                account.warn(f"Left out {arms.combination}, as the fit lacks one of its drugs. {error}")
                continue
            if untreated is not None and agents.same_mechanism[pair]:
                account.note(_NOT_ADDED.format(f"{arms.drug} and {arms.partner}"))
            both = self._beside_measured(measured, arms, untreated)[chosen].dropna()
            row = arms._asdict() | {"lines": len(both), **both.mean()}
            row["correlation"] = both.corr("spearman", min_periods=3).iloc[0, 1]
            if untreated is not None:
                excess = excess_by_line(measured, arms, untreated, account).where(chosen)
                row |= mean_excess(excess, measured.groupings, level)
            rows.append(row)
        if apart := [row["combination"] for row in rows if not row["lines"]]:
            account.warn(f"Left out {listing(apart, 10)}: none of the lines had it and both drugs alone.")
        table = pd.DataFrame(rows, columns=f"{_MEASURED_COLUMNS} {_EXCESS_COLUMNS}".split())
        if untreated is None:  # the two are then on different scales, and only their ranks compare
            table = table.drop(columns=["predicted", "measured", *_EXCESS_COLUMNS.split()])
        else:
            table["verdict"] = verdicts(table["excess"], q_values(table["p_value"]) <= error_rate)
            table = table.sort_values("p_value", kind="stable")
        table = table[table["lines"] > 0].reset_index(drop=True)
        table.attrs["account"] = account.close()
        return table

    def _beside_measured(self, measured: Measured, arms: Arms, untreated: Any) -> pd.DataFrame:
        """For each line of `measured`: a combination as predicted, if it had both drugs, and as measured."""
        agents = self._single_agents
        tested = agents.tested[[agents.position(arms.drug), agents.position(arms.partner)]].all(axis=0)
        predicted = self.predict_pair(arms.drug, arms.partner, untreated=untreated)["combined"].where(tested)
        rows = match_labels(measured.responses.index, predicted.index)
        if (rows < 0).all():
            raise InputError("The screen has none of the fitted lines. Label both alike, or fit its drugs.")
        turn = measured.sign * self._measured.sign
        columns = {"predicted": turn * np.append(predicted, np.nan)[rows]}
        return pd.DataFrame(columns | {"measured": measured.responses[arms.combination]})

    def _single_agents_for(self, untreated: Any) -> SingleAgents:
        return self._single_agents.specific if untreated is None else self._single_agents

    @property
    def _measured(self) -> Measured:
        raise NotImplementedError

    @property
    def _single_agents(self) -> SingleAgents:
        raise NotImplementedError

    def _fitted_at(self, X: Any, drugs: pd.Index) -> tuple[pd.Index, list[np.ndarray]]:
        """The labels of new lines, and for each drug (draw, line) their mean responses."""
        raise NotImplementedError

    def _markers_of(self, drugs: pd.Index) -> tuple[pd.DataFrame, pd.DataFrame]:
        """These drugs' calls and clusters (feature, drug, direction), and lines x features their values."""
        raise NotImplementedError


class FitPairs(PairAnswers):
    record: Record

    @cached_property
    def _measured(self) -> Measured:
        return measured_of(self.record)

    @cached_property
    def _single_agents(self) -> SingleAgents:
        return SingleAgents.of(self._measured, fitted_draws(self.record), self.record.is_map)

    def _fitted_at(self, X: Any, drugs: pd.Index) -> tuple[pd.Index, list[np.ndarray]]:
        record = self.record
        new = new_lines(record, X, None)
        rng = np.random.default_rng(0)
        blocks = new.evaluate(record, np.resize(record.some_draws(DRAWS), DRAWS), rng)
        means = record.scaling.responses(np.concatenate([block.draw_means(rng) for block in blocks]))
        return new.labels, [means[:, :, d] for d in record.drugs.get_indexer(drugs)]

    def _markers_of(self, drugs: pd.Index) -> tuple[pd.DataFrame, pd.DataFrame]:
        record = self.record
        kept = kept_features(record)
        table = biomarker_table(record)
        values = pd.DataFrame(kept.values, record.responses.index, record.features[kept.positions])
        calls = table[table["called"] & (table["cluster"] == effects.OVERALL) & table["drug"].isin(drugs)]
        calls = calls[calls["feature"].isin(values.columns)]
        return with_clusters(calls, values, {"": clusters.memberships(record)})


def with_clusters(
    calls: pd.DataFrame, values: pd.DataFrame, memberships: dict[str, np.ndarray]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """What `_markers_of` returns. `memberships` is (line, cluster) by the words after a cluster's name."""
    columns = {name: values[name].to_numpy(float) for name in calls["feature"]}
    found = {
        f"cluster {k + 1}{words}": members
        for words, each in memberships.items()
        for k, members in enumerate(each.T)
        if np.ptp(members) > 1e-6
    }
    rows = [*calls[["feature", "drug", "direction"]].to_numpy(), *([name, None, None] for name in found)]
    table = pd.DataFrame(rows, columns=["feature", "drug", "direction"], dtype=object)
    return table, pd.DataFrame(columns | found, values.index)
