"""Each feature's plain association with each drug, beside the posterior's verdict."""

import numpy as np
import pandas as pd

from bayes_fmmr.results.record import Record
from bayes_fmmr.results.values import feature_values
from bayes_fmmr.statistics.censored import normal_scores
from bayes_fmmr.statistics.chance import q_values
from bayes_fmmr.statistics.marginal import Stratification, marginal_slopes

_RIVALS = 10  # a drug's likeliest markers, which are tried as the explanation of other associations
_HALF = np.sqrt(0.5)  # an explanation counts if it takes away half of the squared t statistic


def association_table(record: Record, verdicts: pd.DataFrame, error_rate: float) -> pd.DataFrame:
    """A row for each feature and drug. `verdicts` has the overall biomarkers, with a `probability` each."""
    X = feature_values(record).T
    tables = []
    for d, drug in enumerate(record.scaling.drugs):
        own = verdicts[verdicts["drug"] == drug].set_index("feature").reindex(record.scaling.features)
        tables.append(_of_one_drug(record, d, X, own, error_rate))
    return pd.concat(tables).sort_values("p_value", kind="stable", ignore_index=True)


def _of_one_drug(
    record: Record, d: int, X: np.ndarray, verdicts: pd.DataFrame, error_rate: float
) -> pd.DataFrame:
    tested = record.responses.iloc[:, d].notna().to_numpy()
    X = X[tested]
    y = record.responses.to_numpy()[tested, d]
    design = Stratification.of(len(tested), record.tissues, record.sample_groups, record.covariates).take(
        tested
    )
    sides = np.zeros(len(y), int) if record.censored is None else record.censored[tested, d]
    plain = marginal_slopes(X, y, design, sides)
    q = q_values(plain.p_value)
    strong = np.flatnonzero((q <= error_rate) & ~verdicts["called"].to_numpy(bool))
    reasons = np.full(len(q), "", object)
    reasons[strong] = f"possibly chance, among {len(q):,} features"

    def weakened(rival: np.ndarray) -> np.ndarray:
        """(strong,) the share of each statistic that is left when this is adjusted for."""
        adjusted = marginal_slopes(X[:, strong], y, design.adding(rival), sides)
        return np.nan_to_num(adjusted.statistic / plain.statistic[strong])

    # Later explanations are more specific, and overwrite.
    if len(strong):
        by_rank = marginal_slopes(X[:, strong], normal_scores(y[:, None], sides)[:, 0], design, None)
        reasons[strong[by_rank.statistic / plain.statistic[strong] < _HALF]] = "a few far responders"
        if record.held_out is not None:
            others = record.held_out[:, d, tested].sum(axis=0)
            reasons[strong[weakened(others) < _HALF]] = "many correlated features together"
        likely = (verdicts["called"] | (verdicts["probability"] > 0.1)).to_numpy()
        rivals = np.flatnonzero(likely)[np.argsort(-verdicts["probability"].to_numpy()[likely])][:_RIVALS]
        least = np.full(len(strong), _HALF)
        for rival in rivals:
            left = np.where(strong == rival, 1.0, weakened(X[:, rival]))
            reasons[strong[left < least]] = str(verdicts.index[rival])
            least = np.minimum(least, left)
    table = pd.DataFrame({"drug": verdicts["drug"], "slope": plain.slope, "p_value": plain.p_value})
    table = table.assign(q_value=q).join(verdicts[["effect", "lfsr", "probability", "called"]])
    return table.assign(accounted_for_by=reasons).rename_axis("feature").reset_index()
