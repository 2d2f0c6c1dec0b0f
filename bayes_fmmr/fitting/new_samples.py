"""What a fit and an analysis both say of new samples."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count
from bayes_fmmr.data.drugs import Drugs, find_drugs
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.model.specification import check_count
from bayes_fmmr.results.answers import Results
from bayes_fmmr.results.predictions import drug_ranks, explanation, harmonising
from bayes_fmmr.results.predictions.mean import line_means
from bayes_fmmr.results.predictions.new_lines import NewLines, new_lines, tissues_of
from bayes_fmmr.results.predictions.predictive import central_interval, predictive_draws
from bayes_fmmr.results.record import Record
from bayes_fmmr.results.tables import checked, long_table, sorted_by
from bayes_fmmr.system.files import PathLike


class NewSamples:
    """The private methods are a single fit's. An analysis has its own, which go through its groups."""

    def predict(self, X: Any, Y: Any = None, *, drugs: Drugs | None = None) -> pd.DataFrame:
        """Lines x drugs: the mean response. Samples on another scale than the fitted lines are refused.

        Args:
            X: The new lines' features.
            Y: Their responses so far, with NaN for the others. They inform the drugs that were fitted with
                them, and come back unchanged.
            drugs: Names or IDs. By default, all.
        """
        wanted = self._find(drugs)
        tables = [_frame(line_means(record, new), record, new) for record, new in self._meet(X, Y, wanted)]
        return pd.concat(tables, axis=1)[wanted]

    @checked
    def predict_interval(
        self, X: Any, Y: Any = None, *, level: float = 0.9, drugs: Drugs | None = None
    ) -> pd.DataFrame:
        """A row for each line and drug: the `mean`, and limits that hold `level` of new responses.

        Args:
            X: The new lines' features.
            Y: Their responses so far, with NaN for the others.
            level: The share of new responses that an interval holds.
            drugs: Names or IDs. By default, all.
        """
        wanted = self._find(drugs)
        fitted: list[Any] = []
        found = []
        for record, new in self._meet(X, Y, wanted):
            fitted += list(record.drugs)
            found.append([line_means(record, new), *central_interval(predictive_draws(record, new), level)])
        mean, lower, upper = np.concatenate(found, axis=2)[..., pd.Index(fitted).get_indexer(wanted)]
        return long_table(
            {"line": new.labels, "drug": wanted}, {"mean": mean, "lower": lower, "upper": upper}
        )

    @checked
    def harmonise(
        self, X: Any, *, tissue: Any = None, rescale: bool = True, min_covered: float = 0.25
    ) -> pd.DataFrame:
        """Another platform's samples on the scale of the fitted lines, ready for every predict method.

        Each continuous feature gets the mean and SD of the fitted lines of the same cancer types. Absent
        features are inferred from the others, and widen the intervals. `attrs["account"]` says what was
        matched and assumed, and `attrs["covered"]` has the share of each drug's model that X holds.

        Args:
            X: A cohort of 10 or more samples from one platform, on a log scale. Genes are matched whatever
                their case or Ensembl version, in columns or in rows.
            tissue: The cancer type of all samples, or a Series with each one's. By default X's own column.
                "mixed" vouches that the cohort is a mix like the fitted lines.
            rescale: False keeps the values, for any number of samples that only lack some features.
            min_covered: X is refused if it holds a smaller share of every drug's model.
        """
        records = (fit.record for fit in self._each_fit(None))
        return harmonising.harmonise(records, X, tissue, rescale, min_covered)

    def predict_probability(self, X: Any, threshold: Any, Y: Any = None) -> pd.DataFrame:
        """Lines x drugs: the probability of a response on the sensitive side of a threshold.

        It is the share of `predict_draws` there, and so good to about 0.01. A MAP leaves out doubt about the
        effects.

        Args:
            X: The features of the lines.
            threshold: In the responses' units: a number, one for each drug in order, or a dict or Series by
                drug. The result has only the drugs that a dict names.
            Y: Responses that were measured, which inform the others.
        """
        limits, tables = self._thresholds(threshold), []
        for record, new in self._meet(X, Y, limits.index):
            excess = predictive_draws(record, new) - limits.reindex(record.drugs).to_numpy()
            tables.append(_frame(np.mean(record.sign * excess > 0, axis=0), record, new))
        return pd.concat(tables, axis=1)[limits.index]

    @checked
    def rank_drugs(self, X: Any, Y: Any = None, *, level: float = 0.9) -> pd.DataFrame:
        """For each line, the drugs from the one that it is most sensitive to beside the fitted lines.

        `percentile` is its place among them, where low is sensitive, and `probability` is that of the
        sensitive half. `relative` is its normal score less its mean score for the other drugs: below zero, it
        is more sensitive to this drug than in general. docs/new-samples.md has all the columns.

        Args:
            X: The features of the lines.
            Y: Responses that were measured, which inform the others.
            level: The share of new measurements that the intervals hold.
        """
        return drug_ranks.rank_drugs(self._meet(X, Y, None), level)

    def explain(self, X: Any, *, drugs: Drugs | None = None, top: int | None = 20) -> pd.DataFrame:
        """A row for each line, drug and part of the prediction. The `contribution`s add up to `predict(X)`.

        "(baseline)" is the prediction at the fitted lines' `average` features, and a feature adds what comes
        of its `value` differing from that. A gate's change in membership is shared among its features by
        their parts of its score. Correlated features share their credit, so a part is not a cause.

        Args:
            X: The features of the lines.
            drugs: Names or IDs. By default, all.
            top: How many features to name for each line and drug, or None for all. The rest are summed.
        """
        if top is not None:
            check_count("top", top)
        wanted, tables = self._find(drugs), []
        for record, new in self._meet(X, None, wanted):
            chosen = np.flatnonzero(record.drugs.isin(wanted))
            tables.append(explanation.explain(record, new, chosen, top))
        table = pd.concat(tables, ignore_index=True)
        return sorted_by(table, new.labels.get_indexer(table["line"]))

    def report_samples(self, X: Any, path: PathLike, *, level: float = 0.9) -> Path:
        """Write one HTML page: each sample's ranked drugs, and what its leading predictions rest on.

        Args:
            X: The features of the samples. All are in the overview, and the first 12 get a section.
            path: The file to write.
            level: The share of new measurements that the intervals hold.
        """
        return self._report_samples(X, path, level)[0]

    @checked
    def _report_samples(self, X: Any, path: PathLike, level: float) -> tuple[Path, pd.DataFrame]:
        """Also gives the ranks, which are slow to make twice."""
        from bayes_fmmr.report import samples  # matplotlib is slow to import

        account = Account(list(getattr(X, "attrs", {}).get("account", ())))
        ranks = drug_ranks.rank_drugs(self._meet(X, None, None, account), level)
        leading, parts = samples.to_explain(ranks), []
        for record, new in self._meet(X, None, pd.Index(leading["drug"]), Account(account.sentences)):
            chosen = np.flatnonzero(record.drugs.isin(leading["drug"]))
            some = new.take(np.flatnonzero(new.labels.isin(leading["line"])))
            parts.append(explanation.explain(record, some, chosen, samples.NAMED_FEATURES))
        fitted = cast(Results, self)
        types = tissues_of(X.X if isinstance(X, Screen) else X, new.labels, "tissue", record)
        found = samples.Predictions(
            samples.within_types(ranks, types, fitted._measured),
            pd.concat(parts),
            self._drugs()[1],
            account.sentences,
            level,
            fitted.performance(),
        )
        return samples.write_samples(found, record, path), ranks

    def _drugs(self) -> tuple[pd.Index, pd.DataFrame | None]:
        """Those that have a fit, and their details."""
        record = cast(Results, self).record
        return record.drugs, record.drug_info

    def _each_fit(self, drugs: pd.Index | None) -> Iterator[Results]:
        """Those that hold any of these drugs, or all."""
        yield cast(Results, self)

    def _responses_for(self, fit: Results, Y: Any) -> Any:
        return Y

    def _find(self, drugs: Drugs | None) -> pd.Index:
        return self._drugs()[0] if drugs is None else find_drugs(drugs, *self._drugs())

    def _meet(
        self, X: Any, Y: Any, drugs: pd.Index | None, account: Account | None = None
    ) -> Iterator[tuple[Record, NewLines]]:
        """Each fit with the lines as it sees them. What they all find wrong is said once, at the end."""
        account = account or Account()
        for fit in self._each_fit(drugs):
            yield fit.record, new_lines(fit.record, X, self._responses_for(fit, Y), account=account)
        account.close()

    def _thresholds(self, threshold: Any) -> pd.Series:
        drugs, values = self._drugs()[0], threshold
        if isinstance(threshold, Mapping | pd.Series):
            drugs = self._find(list(dict(threshold)))
            values = list(dict(threshold).values())
        try:
            limits = pd.Series(np.broadcast_to(np.asarray(values, float), len(drugs)), drugs)
        except (TypeError, ValueError):
            limits = None
        if limits is None or limits.isna().any():
            raise InputError(
                f"threshold must be a number, or one for each of the {count(drugs, 'drug')} as a list or a "
                f"dict, without gaps, not {threshold!r}."
            )
        return limits


def _frame(values: np.ndarray, record: Record, new: NewLines) -> pd.DataFrame:
    return pd.DataFrame(values, new.labels, record.drugs)
