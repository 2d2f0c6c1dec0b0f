"""Question 1: the cancer types that make up each cluster, and the biomarkers of a set of lines."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.analysis.group_fit import Summary
from bayes_fmmr.analysis.study import ERROR_RATE, Study, stacked, sure_of_sign
from bayes_fmmr.results.clusters.memberships import STABLE
from bayes_fmmr.results.effects import directions
from bayes_fmmr.statistics.chance import q_values
from bayes_fmmr.statistics.draws import INTERVAL
from bayes_fmmr.statistics.draws import summary as summary_of
from bayes_fmmr.statistics.enrichment import enrichment_p_values
from bayes_fmmr.statistics.pooling import Pooled, family_of, fitted_sizes
from bayes_fmmr.statistics.slopes import Slopes

_FAMILY_ERROR_RATE = 0.05  # the chance of any false `specific`
_SMALLEST_SIZE = 0.05  # a biomarker is listed if it moves the lines by this many of the drug's SDs


def make_up(study: Study) -> pd.DataFrame:
    """A row for each group, cluster or overlap, and cancer type, the most surely enriched first."""
    # A group without clusters has no rows, but one of them gives the columns.
    groups = {name: each for name, each in study.groups.items() if each.spec.is_mixture}
    groups = groups or dict([next(iter(study.groups.items()))])
    table = stacked({name: _make_up(study, each) for name, each in groups.items()}, "group")
    table["q_value"] = q_values(table["p_value"])
    is_enriched = (table["q_value"] <= ERROR_RATE) | table.pop("placed")
    table["confident"] = is_enriched & ~(table["stability"] < STABLE)
    order = ["confident", "p_value", "enrichment"]
    return table.sort_values(order, ascending=[False, True, False], kind="stable", ignore_index=True)


def _make_up(study: Study, summary: Summary) -> pd.DataFrame:
    names, patterns = list(study.cancer_types), summary.patterns
    types = np.array([*study.cancer_types.values()], bool).reshape(-1, len(summary.screened))
    types = types & summary.screened
    typed = types.any(axis=0)
    n_of_type = types.sum(axis=1)
    # (pattern, pattern): whether the first has all the clusters of the second.
    holds = patterns @ patterns.T == patterns.sum(axis=1)
    lines = types @ summary.responsibilities @ holds
    # Weights that depend on tissue would find their own enrichment again, so the test leaves them out.
    members = np.minimum(summary.untilted @ holds, 1.0)
    weights = summary.pattern_weights @ holds
    p_values = np.array([enrichment_p_values(*each, types) for each in zip(members.T, weights, strict=True)])
    is_tied = summary.spec.clusters_by is not None
    if is_tied:
        # The types define these clusters, so a test would be circular. What counts is that a type is surely
        # in a cluster that is real, and that others are not.
        p_values[...] = np.nan
    sizes = lines.sum(axis=0)
    is_inside = lines >= (1 - ERROR_RATE) * n_of_type[:, None]
    placed = is_tied & summary.effects_differ & is_inside & (sizes < (1 - ERROR_RATE) * typed.sum())
    t, s = np.nonzero((n_of_type[:, None] > 0) & (sizes >= 1) & (len(patterns) > 1) & patterns.any(axis=1))
    share = lines[t, s] / sizes[s]
    return pd.DataFrame(
        {
            "cluster": np.array(summary.pattern_names, object)[s],
            "cancer_type": np.array(names, object)[t],
            "lines": lines[t, s],
            "share": share,
            "enrichment": share * typed.sum() / n_of_type[t],
            "stability": np.array([summary.stability[(row > 0) | ~row.any()].min() for row in patterns])[s],
            "p_value": p_values[s, t],
            "placed": placed[t, s],
        }
    )


def biomarkers(study: Study, lines: np.ndarray) -> pd.DataFrame:
    """Each drug's effects in these lines (a mask), and how far they differ from those in the other lines.

    Each line takes the coefficients of its own clusters, draw by draw, so no cluster label is involved. If
    the lines are whole cancer types, an effect that stands out is estimated afresh within the types.
    """
    types = _whole_types(study, lines)
    slopes = {drug: each.merged(types) for drug, each in study.slopes.items()} if types.any() else {}
    return _in_sets(study, lines[None], slopes)[0]


def biomarkers_by_type(study: Study) -> dict[str, pd.DataFrame]:
    """The `biomarkers` of every cancer type, from one pass over the drugs."""
    types = study.cancer_types
    if len(types) < 2:
        return {name: biomarkers(study, lines) for name, lines in types.items()}
    return dict(zip(types, _in_sets(study, np.array([*types.values()]), study.slopes), strict=True))


def _in_sets(study: Study, sets: np.ndarray, slopes: dict[Any, Slopes]) -> list[pd.DataFrame]:
    """A table for each of `sets` (set, line). If there are `slopes`, their first columns are these sets'."""
    # The types share one error rate, whether they are asked about together or one by one.
    family = family_of(study.slopes.values() if slopes else (), study.screen.X.shape[1])
    X = study.screen.filled.to_numpy()
    names = study.screen.X.columns.to_numpy(object)
    is_binary = study.screen.kinds.isin(["binary", "category"]).to_numpy()
    inside, parts = sets.astype(float), []
    for summary in study.groups.values():
        distinct = sets if summary.has_cluster_slopes else sets[:1]
        shares = np.array([summary.layer_shares(lines) for lines in distinct])
        others = np.array([summary.layer_shares(lines if lines.all() else ~lines) for lines in distinct])
        for drug, fit in summary.drugs.items():
            shape = len(sets), len(fit.features)
            estimates = fit.estimates
            if estimates is None:
                estimates = summary_of(np.einsum("sak,akj->asj", shares, fit.effects), INTERVAL)
            estimates = np.broadcast_to(estimates, (4, *shape))
            difference = np.einsum("sak,akj->sj", shares - others, fit.effects) / len(fit.effects)
            specific = np.zeros(shape, bool)
            if slopes:
                pooled = Pooled(slopes[drug])
                own = slice(len(sets))
                stronger, weaker = pooled.verdicts(family, _FAMILY_ERROR_RATE)
                # The features were picked for their size, so an estimate without shrinkage flatters the rest.
                clear = (fitted_sizes(pooled.slopes) > family.chance) | (stronger | weaker).any(axis=1)
                afresh = pooled.informed.T[own] & (clear | sure_of_sign(estimates[3]))
                within = np.stack([pooled.effect, *pooled.interval(INTERVAL), pooled.lfsr]).mT[:, own]
                estimates = np.where(afresh & ~np.isnan(estimates), within, estimates)
                difference = np.where(afresh, pooled.difference.T[own], difference)
                specific = stronger.T[own] & ~fit.lone
            effect, lower, upper, lfsr = estimates
            values, binary = X[:, fit.features], is_binary[fit.features]
            reach = np.sqrt(inside @ np.square(values - values.mean(axis=0)) / sets.sum(axis=1)[:, None])
            size = np.abs(effect) * reach / study.spread[drug]
            tested = inside * study.responses[drug].notna().to_numpy()
            carriers = np.where(binary, tested @ (values == 1), np.nan)
            shown = np.where(binary, carriers, tested @ (values != 0)) > 0
            # A type's row needs evidence in the type. Other lines may be asked about before they are tested.
            listed = (size >= _SMALLEST_SIZE) & (shown if slopes else inside @ (values != 0) > 0)
            columns = {
                "set": np.arange(len(sets))[:, None],
                "drug": np.full(shape[1], drug, object),
                "feature": names[fit.features],
                "effect": effect,
                "lower": lower,
                "upper": upper,
                "lfsr": lfsr,
                "direction": directions(effect, study.screen.high_is_sensitive),
                "size": size,
                "confident": sure_of_sign(lfsr) & ~fit.lone & shown,
                "difference": difference,
                "specific": specific,
                "together_with": fit.together_with,
                "carriers": carriers,
            }
            parts.append({name: np.broadcast_to(column, shape)[listed] for name, column in columns.items()})
    table = pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
    table["specific"] &= table["confident"] | table["lfsr"].isna()
    table = table.sort_values(["confident", "size"], ascending=False, kind="stable")
    places = table.pop("set")
    return [table[places == place].reset_index(drop=True) for place in range(len(sets))]


def _whole_types(study: Study, lines: np.ndarray) -> np.ndarray:
    """(type,) those that the lines consist of. None of them, unless they are some whole types and no more."""
    masks = np.array([*study.cancer_types.values()], bool).reshape(-1, len(lines))
    inside = ~(masks & ~lines).any(axis=1)
    return inside & np.array_equal(masks[inside].any(axis=0), lines) & (not lines.all())
