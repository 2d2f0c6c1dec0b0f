"""Who belongs to which cluster, and whether the chains agree on it."""

from itertools import combinations

import numpy as np
import pandas as pd

from bayes_fmmr.errors import InputError
from bayes_fmmr.results.record import Record, pool

STABLE = 0.8  # the least stability at which a cluster's biomarkers are called
_CO_MEMBERSHIP_DRAWS = 400
_FEWEST_TESTED = 3


def responsibilities(record: Record) -> np.ndarray:
    """(line, pattern)"""
    return record.lines.responsibilities.mean(axis=0)


def memberships(record: Record) -> np.ndarray:
    """(line, cluster)"""
    return np.minimum(responsibilities(record) @ record.spec.patterns, 1.0)


def sizes(record: Record) -> np.ndarray:
    """(cluster,) the expected number of members among the screened lines."""
    return memberships(record)[record.screened].sum(axis=0)


def membership_draws(record: Record) -> np.ndarray:
    """(sample, line, cluster): zeros and ones for a posterior, and probabilities for a MAP."""
    if record.is_map:
        return memberships(record)[None]
    return record.spec.patterns.astype(np.float32)[pool(record.lines.pattern_draws)]


def stability(record: Record) -> np.ndarray:
    """(cluster,) Lin's concordance between two chains' memberships, averaged over the pairs. NaN for a MAP.

    It is one when they give each line the same probability, and near zero when they found different clusters
    or none.
    """
    by_part = record.lines.responsibilities[:, record.screened] @ record.spec.patterns
    if not record.spec.is_mixture or len(by_part) == 1:
        return np.full(record.spec.n_clusters, np.nan if record.spec.is_mixture or record.is_map else 1.0)
    concordances = []
    for a, b in combinations(by_part, 2):
        unrelated = a.var(axis=0) + b.var(axis=0) + (a.mean(axis=0) - b.mean(axis=0)) ** 2
        # The constant keeps chains from agreeing on a cluster that holds every line or none.
        concordances.append((unrelated - np.square(a - b).mean(axis=0)) / (unrelated + 1e-4))
    return np.clip(np.mean(concordances, axis=0), 0.0, 1.0)


def unstable(record: Record) -> np.ndarray:
    """(cluster,)"""
    return stability(record) < STABLE


def untested(record: Record) -> np.ndarray:
    """(cluster, drug): whether a drug was given to almost none of a cluster's lines.

    Some lines fit several clusters, so a cluster that has no responses still gets a few doubtful ones.
    """
    members = memberships(record)[record.screened]
    tested = record.tested[record.screened]
    sure = (members > 0.9).astype(float)
    by_chance = np.outer(sure.sum(axis=0), tested.mean(axis=0))
    return (members.T @ tested < 1) | ((sure.T @ tested < _FEWEST_TESTED) & (by_chance > 3 * _FEWEST_TESTED))


def membership_table(record: Record) -> pd.DataFrame:
    """Lines x clusters: the probability of belonging to each. With overlap, a row may exceed one."""
    return pd.DataFrame(memberships(record), record.responses.index, record.clusters)


def pattern_table(record: Record) -> pd.DataFrame:
    """Lines x overlap patterns ("1", "2", "1+2", ...): probabilities that sum to one."""
    return pd.DataFrame(responsibilities(record), record.responses.index, record.pattern_names)


def stability_table(record: Record) -> pd.Series:
    """How well the chains agree on each cluster's lines, from 0 to 1. NaN for a MAP."""
    return pd.Series(stability(record), record.clusters, name="stability")


def pattern_weights(record: Record) -> pd.Series:
    """The share of lines expected in each overlap pattern."""
    return pd.Series(record.mean("pattern_weights"), record.pattern_names, name="weight")


def group_patterns(record: Record) -> pd.DataFrame:
    """For `clusters_by`, groups x overlap patterns: probabilities that sum to one."""
    if (name := record.spec.clusters_by) is None:
        raise InputError("This fit clusters single lines. Use patterns(), or fit with clusters_by='tissue'.")
    groups = record.scaling.group_columns.str.removeprefix(f"{name}=").rename(name)
    return pd.DataFrame(record.mean("group_patterns"), groups, record.pattern_names)


def co_membership(record: Record) -> pd.DataFrame:
    """Lines x lines: the probability of sharing at least one cluster, which needs no labels."""
    patterns = record.spec.patterns
    meet = (patterns @ patterns.T > 0).astype(np.float32)
    if record.is_map:
        together = responsibilities(record) @ meet @ responsibilities(record).T
    else:
        drawn = pool(record.lines.pattern_draws)[record.some_draws(_CO_MEMBERSHIP_DRAWS)].T
        counts = sum((drawn == s).astype(np.float32) @ meet[s][drawn].T for s in range(len(patterns)))
        together = np.asarray(counts, dtype=float) / drawn.shape[1]
    np.fill_diagonal(together, 1.0)
    return pd.DataFrame(np.minimum(together, 1.0), record.responses.index, record.responses.index)
