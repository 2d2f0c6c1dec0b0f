"""Plain regressions, with nothing shrunk: of each feature beside the posterior's verdict, or of one idea."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_fmmr.data.drugs import find_drugs
from bayes_fmmr.data.scaling import sample_group_codes
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.data.terms import described_lines, meeting, read_terms
from bayes_fmmr.errors import InputError
from bayes_fmmr.results.effects import OVERALL, directions
from bayes_fmmr.results.markers.biomarkers import biomarker_table
from bayes_fmmr.results.markers.credible_sets import marker_probabilities
from bayes_fmmr.results.pairs.measured import measured_in
from bayes_fmmr.results.predictions.held_out import held_out_parts
from bayes_fmmr.results.record import Record
from bayes_fmmr.results.tables import checked
from bayes_fmmr.results.values import feature_values
from bayes_fmmr.statistics.censored import normal_scores
from bayes_fmmr.statistics.chance import q_values
from bayes_fmmr.statistics.marginal import Stratification, marginal_slopes, named_slope

_RIVALS = 10  # a drug's likeliest markers, which are tried as the explanation of other associations
_HALF = np.sqrt(0.5)  # an explanation counts if it takes away half of the squared t statistic


def association_table(record: Record, *, error_rate: float = 0.05) -> pd.DataFrame:
    """A row for each feature and drug: the plain regression on that feature alone, within cancer types.

    `slope`, `p_value` and `q_value` (Benjamini and Hochberg's, within the drug) stand beside the posterior's
    `effect`, `lfsr`, marker `probability` and `called`. `error_rate` is that of the calls, and the q value
    that counts as significant. Where a significant association is not called, `accounted_for_by` names the
    marker that explains it, or gives another reason. A feature with fewer than three carriers has no test,
    and a compact file lacks the values that it takes.
    """
    X = feature_values(record).T.astype(float)
    verdicts = biomarker_table(record, error_rate=error_rate).query(f"cluster == '{OVERALL}'")
    tables = []
    for d, (drug, probabilities) in enumerate(marker_probabilities(record).items()):
        own = verdicts[verdicts["drug"] == drug].set_index("feature").reindex(record.features)
        tables.append(_of_one_drug(record, d, X, own.assign(probability=probabilities), error_rate))
    return pd.concat(tables).sort_values("p_value", kind="stable", ignore_index=True)


def _of_one_drug(
    record: Record, d: int, X: np.ndarray, verdicts: pd.DataFrame, error_rate: float
) -> pd.DataFrame:
    tested = record.tested[:, d]
    X = X[tested]
    y = record.responses.to_numpy()[tested, d]
    design = record.strata.take(tested)
    sides = record.sides[tested, d]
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
        if (held_out := held_out_parts(record)) is not None:
            others = held_out[:, d, tested].sum(axis=0)
            reasons[strong[weakened(others) < _HALF]] = "many correlated features together"
        likely = (verdicts["called"] | (verdicts["probability"] > 0.1)).to_numpy()
        rivals = np.flatnonzero(likely)[np.argsort(-verdicts["probability"].to_numpy()[likely])][:_RIVALS]
        least = np.full(len(strong), _HALF)
        for rival in rivals:
            remaining = np.where(strong == rival, 1.0, weakened(X[:, rival]))
            reasons[strong[remaining < least]] = str(verdicts.index[rival])
            least = np.minimum(least, remaining)
    table = pd.DataFrame({"drug": verdicts["drug"], "slope": plain.slope, "p_value": plain.p_value})
    table = table.assign(q_value=q).join(verdicts[["effect", "lfsr", "probability", "called"]])
    return table.assign(accounted_for_by=reasons).rename_axis("feature").reset_index()


@checked
def check_hypothesis(
    screen: Screen, drug: Any, hypothesis: str, *, among: Any = None, level: float = 0.9
) -> pd.DataFrame:
    """Test whether the last term of a hypothesis changes the response, in the lines that meet the others.

    The rows are those lines, the other lines, and the difference between the two effects. It is a regression
    within cancer types, and `p_value` is two-sided. It holds only if the idea did not come from these data.

    Args:
        screen: Any of its features can be named.
        drug: A name or ID.
        hypothesis: Terms joined by "with" or "and", as in "BRAF_mut with low EGFR". A term is a feature or a
            cancer type, maybe after "not", "low" or "high"; or a comparison, such as "EGFR > 1.5". A
            continuous feature alone gives its slope.
        among: Further narrows the lines: such words, lines, cancer types or a mask.
        level: What the intervals hold.
    """
    measured = measured_in(screen)
    if not isinstance(hypothesis, str):
        raise InputError(f"hypothesis is text, such as 'BRAF_mut with low EGFR', not {hypothesis!r}.")
    drug = find_drugs([drug], screen.Y.columns, screen.drug_info)[0]
    *given, term = read_terms(screen, hypothesis)
    inside = meeting(given, len(screen.Y)) & described_lines(screen, among)
    y = screen.Y[drug].to_numpy()
    sides = screen.censored[drug].to_numpy()
    groupings = None if screen.sample_groups is None else sample_group_codes(screen.sample_groups)
    design = Stratification.of(len(y), screen.tissues, groupings)
    known = ~np.isnan(y + term.values)
    names = [each.text for each in given]
    if among is not None:
        names.append(among if isinstance(among, str) else "the chosen lines")
    rows = {}
    for name, lines in {" and ".join(names) or "all lines": inside, "the other lines": ~inside}.items():
        lines = lines & known
        x = term.values[lines]
        (slope,), (statistic,), freedom = named_slope(x, y[lines], design.take(lines), sides[lines])
        if abs(statistic) > 0:
            counts = {"lines": len(x), "meeting": np.nan if term.is_feature else x.sum()}
            rows[name] = counts | {"effect": slope, "error": abs(slope / statistic), "freedom": freedom}
        elif not rows:
            raise InputError(
                f"'{term.text}' cannot be tested in {name}: too few of the {len(x)} tested with {drug} "
                "differ in it, or in their responses. Widen the set of lines, or move the cut."
            )
    if len(rows) == 2:
        first, second = rows.values()
        variance = first["error"] ** 2 + second["error"] ** 2
        welch = variance**2 / sum(row["error"] ** 4 / row["freedom"] for row in (first, second))
        difference = first["effect"] - second["effect"]
        rows["difference"] = {"effect": difference, "error": variance**0.5, "freedom": welch}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("among").reset_index()
    error = table.pop("error")
    freedom = table.pop("freedom")
    reach = stats.t.ppf((1 + level) / 2, freedom) * error
    table.insert(0, "term", term.text)
    return table.assign(
        lower=table["effect"] - reach,
        upper=table["effect"] + reach,
        p_value=2 * stats.t.sf(np.abs(table["effect"]) / error, freedom),
        direction=directions(table["effect"].to_numpy(), measured.high_is_sensitive),
    )
