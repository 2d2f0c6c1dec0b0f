"""Question 3: combinations to test, suggested by overlaps. They are hypotheses from single-drug data.

If lines in clusters r and h respond better than those in r alone, the coefficients of h are what helps.
Another drug that has such coefficients might do the same for the lines in r, if the two drugs' effects add.
docs/screens.md explains the columns. Cluster k's term is layer k of a `DrugSummary`.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from bayes_fmmr.analysis.group_fit import Summary
from bayes_fmmr.analysis.study import Study
from bayes_fmmr.model.specification import MIN_CLUSTER_LINES
from bayes_fmmr.results.clusters.memberships import STABLE
from bayes_fmmr.statistics.draws import INTERVAL

OVERLAP_COLUMNS = (
    "group drug overlap resistant_cluster lines mean_resistant mean_overlap mean_helping between probability "
    "stability"
)
_COLUMNS = (
    "drug partner score match coverage lines alone combined lower upper probability supported "
    "resistant_cluster helping_cluster partner_cluster"
)
_LISTED_MATCH = 0.3  # a correlation between the helping and the partner's coefficients
_GOOD_MATCH = 0.5
_SUPPORTED = 0.95
_PARTNERS = 5  # for each overlap


def find_overlaps(study: Study) -> pd.DataFrame:
    """Every overlap of two clusters in which it and both parents hold enough tested lines."""
    ungated = [each for each in study.groups.values() if not each.spec.gated]  # the search compares slopes
    rows = [row for summary in ungated for row in _overlaps_in(study, summary)]
    table = pd.DataFrame(rows, columns=[*OVERLAP_COLUMNS.split(), "helping_cluster", "between_draws"])
    return table.astype({"between": bool})


def _overlaps_in(study: Study, summary: Summary) -> Iterator[dict[str, Any]]:
    for both in np.flatnonzero(summary.patterns.sum(axis=1) == 2):
        first, second = np.flatnonzero(summary.patterns[both])  # also the patterns of each alone
        three = np.array([first, both, second])
        weights = summary.responsibilities[:, three].T
        drawn = np.stack([summary.in_pattern(pattern) for pattern in three], axis=1)
        for drug in summary.drugs:
            responses = study.responses[drug].to_numpy()
            lines = weights @ ~np.isnan(responses)
            if lines.min() < MIN_CLUSTER_LINES:
                continue
            means = _mean_response(weights, responses)
            order = [0, 1, 2] if study.towards_resistance * (means[0] - means[2]) > 0 else [2, 1, 0]
            steps = np.diff(np.vstack([means, _mean_response(drawn, responses)])[:, order])
            is_falling = (study.towards_resistance * steps < 0).all(axis=1)
            resistant, overlap, helping = (summary.pattern_names[pattern] for pattern in three[order])
            yield {
                "group": study.group_of[drug],
                "drug": drug,
                "overlap": overlap,
                "resistant_cluster": resistant,
                "helping_cluster": helping,
                "lines": lines[1],
                **dict(zip(["mean_resistant", "mean_overlap", "mean_helping"], means[order], strict=True)),
                "between": is_falling[0],
                "between_draws": is_falling[1:],
                "probability": _probability(is_falling[1:]),
                "stability": summary.stability[[first, second]].min(),
            }


def combinations(study: Study, overlaps: pd.DataFrame, lines: np.ndarray) -> pd.DataFrame:
    """Partners for the resistant clusters among these lines (a mask), the most promising first."""
    overlaps = overlaps[overlaps["between"]]
    rows = list(_hypotheses(study, overlaps, lines)) if len(overlaps) else []
    table = pd.DataFrame(rows, columns=_COLUMNS.split()).astype({"supported": bool, "score": float})
    table["status"] = "hypothesis from single-drug data"
    table = table.sort_values(["supported", "score"], ascending=False, kind="stable")
    return table.drop_duplicates(["drug", "partner"], ignore_index=True)


def _hypotheses(study: Study, overlaps: pd.DataFrame, lines: np.ndarray) -> Iterator[dict[str, Any]]:
    """Every cluster of every drug is tried as a partner."""
    clusters = [(d, k + 1) for d in study.group_of for k in range(study.fit_of(d)[0].spec.n_clusters)]
    departures = np.array([_departure(study, drug, k).mean(axis=0) for drug, k in clusters])
    memberships = np.array([study.fit_of(drug)[0].memberships[:, k - 1] for drug, k in clusters])
    partners = pd.DataFrame(clusters, columns=["partner", "partner_cluster"]).astype({"partner_cluster": str})
    for overlap in overlaps.to_dict("records"):
        summary, fit = study.fit_of(overlap["drug"])
        weights = summary.responsibilities[:, int(overlap["resistant_cluster"]) - 1] * (
            lines & summary.screened
        )
        if weights.sum() < min(MIN_CLUSTER_LINES, lines.sum() / 4, lines.sum() - 0.5):
            continue
        shares = weights / weights.sum()
        match = _correlation(departures, fit.terms[int(overlap["helping_cluster"])])
        gain = -study.towards_resistance * departures @ shares
        # The partner's coefficients hold in its own cluster, so they can help only the lines that are in it.
        coverage = memberships @ shares
        found = partners.assign(
            score=match * gain * coverage, match=match, coverage=coverage, lines=weights.sum()
        )
        found = found[(match >= _LISTED_MATCH) & (gain > 0) & (found["partner"] != overlap["drug"])]
        found = found.sort_values("score", ascending=False, kind="stable").drop_duplicates("partner")
        for partner in found.head(_PARTNERS).to_dict("records"):
            yield _predicted(study, overlap | partner, shares)


def _predicted(study: Study, row: dict[Any, Any], shares: np.ndarray) -> dict[str, Any]:
    """The row with the response of a line drawn with `shares` (line,), and how sure the argument is."""
    fit = study.fit_of(row["drug"])[1]
    other_summary, other = study.fit_of(row["partner"])
    cluster = int(row["partner_cluster"])
    departure = _departure(study, row["partner"], cluster)
    spread = study.spread[row["drug"]]
    alone = fit.in_cluster(int(row["resistant_cluster"]))
    combined = alone + spread * departure
    centre = combined.mean(axis=0) @ shares
    noise = fit.noise**2 + (other.noise * spread / study.spread[row["partner"]]) ** 2
    variance = np.square(combined - centre).mean(axis=0) @ shares + noise
    margin = norm.ppf((1 + INTERVAL) / 2) * np.sqrt(variance)
    matches = _correlation(departure, fit.fitted[:, int(row["helping_cluster"])]) >= _GOOD_MATCH
    helps = study.towards_resistance * departure @ shares < 0
    probability = _probability(row["between_draws"] & matches & helps)
    is_stable = min(row["stability"], other_summary.stability[cluster - 1]) >= STABLE
    is_covered = row["coverage"] >= 0.5 / other_summary.spec.n_clusters
    return row | {
        "alone": alone.mean(axis=0) @ shares,
        "combined": centre,
        "lower": centre - margin,
        "upper": centre + margin,
        "probability": probability,
        "supported": bool(probability >= _SUPPORTED and is_stable and is_covered),
    }


def predictions(study: Study, row: Any) -> dict[str, np.ndarray]:
    """The paper's four box plots for a row of `combinations`: responses of the resistant cluster's lines."""
    summary, fit = study.fit_of(row.drug)
    resistant = int(row.resistant_cluster)
    responses = study.responses[row.drug].to_numpy()
    weights = summary.responsibilities[:, resistant - 1] * ~np.isnan(responses)
    lines = np.argsort(-weights, kind="stable")[: round(weights.sum())]
    alone = fit.in_cluster(resistant).mean(axis=0)[lines]
    added = _departure(study, row.partner, int(row.partner_cluster)).mean(axis=0)[lines]
    return {
        "measured": responses[lines],
        "fitted": alone,
        "with the overlap": alone + fit.fitted[:, int(row.helping_cluster), lines].mean(axis=0),
        "with the partner": alone + added * study.spread[row.drug],
    }


def _departure(study: Study, drug: Any, cluster: int) -> np.ndarray:
    """(draw, line): how far a cluster's coefficients put each line from the drug's mean, in its SDs."""
    return (study.fit_of(drug)[1].in_cluster(cluster) - study.responses[drug].mean()) / study.spread[drug]


def _mean_response(weights: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Over the last axis of `weights`. NaN where no tested line has any."""
    total = weights @ ~np.isnan(responses)
    return weights @ np.nan_to_num(responses) / np.where(total > 0, total, np.nan)


def _correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Over the last axis. Zero for a cluster without coefficients, whose term is constant."""
    first, second = (v - v.mean(axis=-1, keepdims=True, dtype=float) for v in (first, second))
    lengths = np.linalg.norm(first, axis=-1) * np.linalg.norm(second, axis=-1)
    return np.sum(first * second, axis=-1) / np.where(lengths > 1e-9, lengths, np.inf)


def _probability(draws: np.ndarray) -> float:
    return float(draws.mean()) if len(draws) > 1 else np.nan
