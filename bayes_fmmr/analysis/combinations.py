"""Question 3: combinations to test, suggested by overlaps. They are hypotheses from single-drug data.

If lines in clusters r and h respond better than those in r alone, the coefficients of h are what helps.
Another drug that has such coefficients might do the same for the lines in r, if the two drugs' effects add.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm

from bayes_fmmr.analysis.study import Study
from bayes_fmmr.model.specification import MIN_CLUSTER_LINES
from bayes_fmmr.results.clusters.memberships import STABLE
from bayes_fmmr.statistics.draws import INTERVAL

STATUS = "hypothesis from single-drug data"
LISTED_MATCH, GOOD_MATCH = 0.3, 0.5  # correlations between the helping and the partner's coefficients
SUPPORTED = 0.95
_PARTNERS = 5  # for each overlap


class Hypothesis(NamedTuple):
    """A row of the table of combinations; docs/screens.md explains the columns."""

    drug: Any
    partner: Any
    score: float
    match: float
    coverage: float
    lines: float
    alone: float
    combined: float
    lower: float
    upper: float
    probability: float
    supported: bool
    resistant_cluster: str
    helping_cluster: str
    partner_cluster: str
    status: str = STATUS


@dataclass(frozen=True)
class Overlap:
    """Two clusters of one drug, by position, with the mean response in each alone and in both."""

    drug: Any
    resistant: int
    helping: int
    name: str
    lines: np.ndarray  # (3,) in the resistant cluster alone, in both, and in the helping cluster alone
    means: np.ndarray  # (3,)
    between: bool
    between_draws: np.ndarray  # (draw,)


def find_overlaps(study: Study) -> list[Overlap]:
    """Every overlap of two clusters in which it and both parents hold enough tested lines."""
    found = []
    for summary in (each for each in study.groups.values() if not each.gated):  # it compares slopes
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
                falling = (study.towards_resistance * steps < 0).all(axis=1)
                resistant, _, helping = three[order].tolist()
                name = summary.pattern_names[both]
                found.append(
                    Overlap(
                        drug, resistant, helping, name, lines[order], means[order], falling[0], falling[1:]
                    )
                )
    return found


def overlap_table(study: Study, overlaps: list[Overlap]) -> pd.DataFrame:
    rows = [
        (
            study.group_of[each.drug],
            each.drug,
            each.name,
            str(each.resistant + 1),
            each.lines[1],
            *each.means,
            each.between,
            _probability(each.between_draws),
            study.fit_of(each.drug)[0].least_stability([each.resistant, each.helping]),
        )
        for each in overlaps
    ]
    columns = ["group", "drug", "overlap", "resistant_cluster", "lines"]
    columns += ["mean_resistant", "mean_overlap", "mean_helping", "between", "probability", "stability"]
    return pd.DataFrame(rows, columns=columns).astype({"between": bool})


def combinations(study: Study, overlaps: list[Overlap], lines: np.ndarray) -> pd.DataFrame:
    """Partners for the resistant clusters among these lines (a mask), the most promising first."""
    partners = _Partners.of(study)
    rows = [row for overlap in overlaps if overlap.between for row in partners.search(overlap, lines)]
    table = pd.DataFrame(rows, columns=Hypothesis._fields).astype({"supported": bool, "score": float})
    table = table.sort_values(["supported", "score"], ascending=False, kind="stable")
    return table.drop_duplicates(["drug", "partner"], ignore_index=True)


def predictions(study: Study, row: Any) -> dict[str, np.ndarray]:
    """The paper's four box plots for a row of `combinations`: responses of the resistant cluster's lines."""
    summary, fit = study.fit_of(row.drug)
    resistant, helping = int(row.resistant_cluster) - 1, int(row.helping_cluster) - 1
    weights = summary.responsibilities[:, resistant] * study.responses[row.drug].notna().to_numpy()
    lines = np.argsort(-weights, kind="stable")[: round(weights.sum())]
    terms = fit.fitted.mean(axis=0)[:, lines]
    alone = terms[0] + terms[1 + resistant]
    added = _departure(study, row.partner, int(row.partner_cluster) - 1).mean(axis=0)[lines]
    return {
        "measured": study.responses[row.drug].to_numpy()[lines],
        "fitted": alone,
        "with the overlap": alone + terms[1 + helping],
        "with the partner": alone + added * study.spread[row.drug],
    }


@dataclass(frozen=True)
class _Partners:
    """Every cluster of every drug, as a row of each array."""

    study: Study
    names: list[tuple[Any, int]]
    departures: np.ndarray  # (row, line): the means of `_departure`
    memberships: np.ndarray  # (row, line)

    @classmethod
    def of(cls, study: Study) -> "_Partners":
        names = [(drug, k) for drug in study.group_of for k in range(study.fit_of(drug)[0].n_clusters)]
        departures = [_departure(study, drug, k).mean(axis=0) for drug, k in names]
        memberships = [study.fit_of(drug)[0].memberships[:, k] for drug, k in names]
        return cls(study, names, np.array(departures), np.array(memberships))

    def search(self, overlap: Overlap, lines: np.ndarray) -> Iterator[Hypothesis]:
        study, (summary, fit) = self.study, self.study.fit_of(overlap.drug)
        weights = summary.responsibilities[:, overlap.resistant] * (lines & summary.screened)
        if weights.sum() < min(MIN_CLUSTER_LINES, lines.sum() / 4, lines.sum() - 0.5):
            return
        shares = weights / weights.sum()
        match = _correlation(self.departures, fit.terms[1 + overlap.helping])
        gain = -study.towards_resistance * self.departures @ shares
        # The partner's coefficients hold in its own cluster, so they can help only the lines that are in it.
        coverage = self.memberships @ shares
        score = np.where((match >= LISTED_MATCH) & (gain > 0), match * gain * coverage, -1.0)
        best: dict[Any, int] = {}
        for row in np.argsort(-score, kind="stable")[: np.count_nonzero(score >= 0)]:
            if self.names[row][0] != overlap.drug:
                best.setdefault(self.names[row][0], row)
        for row in list(best.values())[:_PARTNERS]:
            partner, cluster = self.names[row]
            yield Hypothesis(
                drug=overlap.drug,
                partner=partner,
                score=score[row],
                match=match[row],
                coverage=coverage[row],
                lines=weights.sum(),
                **_predict(study, overlap, partner, cluster, shares, coverage[row]),
                resistant_cluster=str(overlap.resistant + 1),
                helping_cluster=str(overlap.helping + 1),
                partner_cluster=str(cluster + 1),
            )


def _predict(
    study: Study, overlap: Overlap, partner: Any, cluster: int, shares: np.ndarray, coverage: float
) -> dict[str, Any]:
    """The response of a line drawn with `shares` (line,), and how sure each step of the argument is."""
    (summary, fit), (other_summary, other) = study.fit_of(overlap.drug), study.fit_of(partner)
    departure, spread = _departure(study, partner, cluster), study.spread[overlap.drug]
    alone = fit.fitted[:, 0] + fit.fitted[:, 1 + overlap.resistant]
    combined = alone + spread * departure
    centre = combined.mean(axis=0) @ shares
    noise = fit.noise**2 + (other.noise * spread / study.spread[partner]) ** 2
    margin = norm.ppf((1 + INTERVAL) / 2) * np.sqrt(
        np.square(combined - centre).mean(axis=0) @ shares + noise
    )
    probability = _probability(
        overlap.between_draws
        & (_correlation(departure, fit.fitted[:, 1 + overlap.helping]) >= GOOD_MATCH)
        & (study.towards_resistance * departure @ shares < 0)
    )
    stability = min(
        summary.least_stability([overlap.resistant, overlap.helping]),
        other_summary.least_stability([cluster]),
    )
    return {
        "alone": alone.mean(axis=0) @ shares,
        "combined": centre,
        "lower": centre - margin,
        "upper": centre + margin,
        "probability": probability,
        "supported": bool(
            probability >= SUPPORTED and stability >= STABLE and coverage >= 0.5 / other_summary.n_clusters
        ),
    }


def _departure(study: Study, drug: Any, cluster: int) -> np.ndarray:
    """(draw, line): how far a cluster's coefficients put each line from the drug's mean, in its SDs."""
    fitted = study.fit_of(drug)[1].fitted
    response = fitted[:, 0].astype(float) + fitted[:, 1 + cluster]
    return (response - study.responses[drug].mean()) / study.spread[drug]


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
