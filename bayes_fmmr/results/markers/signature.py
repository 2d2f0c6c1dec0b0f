"""The features ranked by their effects, however slight, and the gene sets whose effects lean one way."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.matching import gene_symbol
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.gene_sets import GeneSets, read_gene_sets
from bayes_fmmr.model.specification import check_count
from bayes_fmmr.results.effects import directions, mean_effects
from bayes_fmmr.results.predictions.held_out import Background
from bayes_fmmr.results.record import Record
from bayes_fmmr.results.tables import long_table, sorted_by
from bayes_fmmr.statistics.chance import q_values
from bayes_fmmr.statistics.regression import ratio
from bayes_fmmr.statistics.ridge import FLAT

_LEADING = 8


def signature_table(
    record: Record, gene_sets: GeneSets | None = None, *, min_genes: int = 5, error_rate: float = 0.05
) -> pd.DataFrame:
    """For each drug, the features ranked by their mean effect; or with `gene_sets`, a test of each set.

    The ranks run through the markers into the background, and make no claim for any one feature.

    Args:
        gene_sets: A GMT file, or a dict of lists of genes, which match the features in any letter case.
            A set's `z` asks whether its genes' effects lean one way more than those of any genes would,
            within cancer types and allowing for their correlation, and for patients and batches.
        min_genes: A set with fewer genes among the features is left out, with a warning.
        error_rate: The expected share of false sets among the `confident` ones, over all drugs.
    """
    check_count("min_genes", min_genes)
    means = mean_effects(record)[0].T
    per_sd = means * record.feature_sd
    if gene_sets is None:
        columns = {
            "effect": means,
            "effect_per_sd": per_sd,
            "direction": directions(means, record.high_is_sensitive),
        }
        table = _by_size(long_table({"drug": record.drugs, "feature": record.features}, columns), per_sd)
        table.insert(1, "rank", np.tile(1 + record.positions, len(means)))
        return table
    members = _members(record, gene_sets, min_genes)
    z = _score_statistics(record, means.T, list(members.values()))
    p_values = 2 * ndtr(-np.abs(z))
    leading = np.empty(z.shape, object)
    for s, genes in enumerate(members.values()):
        orders = np.argsort(-np.sign(z[:, [s]]) * per_sd[:, genes], kind="stable")[:, :_LEADING]
        leading[:, s] = ["; ".join(map(str, record.features[genes[order]])) for order in orders]
    columns = {
        "genes": np.array([len(genes) for genes in members.values()]),
        "direction": directions(z, record.high_is_sensitive),
        "z": z,
        "p_value": p_values,
        "q_value": q_values(p_values),
        "confident": q_values(p_values) <= error_rate,
        "leading": leading,
    }
    return _by_size(long_table({"drug": record.drugs, "gene_set": list(members)}, columns), z)


def _by_size(table: pd.DataFrame, sizes: np.ndarray) -> pd.DataFrame:
    """Each drug's rows from the largest of `sizes` (drug, row)."""
    return sorted_by(table, np.indices(sizes.shape)[0], -np.abs(sizes))


def _score_statistics(record: Record, means: np.ndarray, sets: list[np.ndarray]) -> np.ndarray:
    """(drug, set) z for an effect that a set's genes share.

    `means` (feature, drug) are in the user's units.
    """
    background = Background.of(record)
    arrays = background.arrays
    prior_sd = np.sqrt(background.shape)[:, None]
    # The genes of a pathway can all be markers. So the sets are tested on the whole response, against a
    # background that is larger by as much as the markers explain.
    markers = (ratio(means, record.feature_units) - background.mean) / prior_sd
    background = replace(background, covariance=background.covariance + markers.T @ markers / len(markers))
    sums = np.transpose([prior_sd[genes, 0] @ arrays.features[genes] for genes in sets])
    levels = np.hstack([record.strata.types, arrays.design[1 + record.scaling.other_covariates].T])
    found = []
    for d, noise in enumerate(np.diag(background.noise)):
        responses, weights = background.working(d)
        ridge = background.ridge(d, weights, FLAT * np.sqrt(noise) * levels, background.groups(d))
        found.append(ridge.score_statistics(sums, responses))
    return np.array(found)


def _members(record: Record, gene_sets: GeneSets, min_genes: int) -> dict[Any, np.ndarray]:
    """Each set's positions among the features that vary."""
    account = Account()
    by_symbol: dict[str, list[int]] = {}
    for j in np.flatnonzero(record.feature_sd > 0):
        by_symbol.setdefault(gene_symbol(record.features[j]), []).append(int(j))
    sets = read_gene_sets(gene_sets, by_symbol, account)
    members = {
        name: np.unique([j for gene in genes for j in by_symbol.get(gene_symbol(gene), ())])
        for name, genes in sets.items()
    }
    small = [name for name, genes in members.items() if len(genes) < min_genes]
    if len(small) == len(sets):
        raise InputError(
            f"No gene set has {count(min_genes, 'gene')} among the features. The sets name "
            f"{listing([gene for genes in sets.values() for gene in genes], 3) or 'nothing'}; the fit has "
            f"{listing(record.features, 3)}. Use the same kind of names in both, or lower min_genes."
        )
    if small:
        account.warn(
            f"Left out {count(small, 'gene set')} with fewer than {min_genes} genes among the features: "
            f"{listing(small)}."
        )
    account.close()
    return {name: genes for name, genes in members.items() if len(genes) >= min_genes}
