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
from bayes_fmmr.results import effects
from bayes_fmmr.results.predictions.background import Background
from bayes_fmmr.results.predictions.held_out import tissue_codes
from bayes_fmmr.results.record import Record
from bayes_fmmr.statistics.chance import q_values
from bayes_fmmr.statistics.regression import indicators

_LEADING = 8


def ranked_features(record: Record) -> pd.DataFrame:
    scaling, (effect, per_sd), tables = record.scaling, _mean_effects(record), []
    for d, drug in enumerate(scaling.drugs):
        order = np.argsort(-np.abs(per_sd[:, d]), kind="stable")
        columns = {
            "drug": drug,
            "rank": 1 + np.arange(len(order)),
            "feature": scaling.features[order],
            "effect": effect[order, d],
            "effect_per_sd": per_sd[order, d],
            "direction": effects.directions(effect[order, d], record.high_is_sensitive),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def set_table(record: Record, gene_sets: GeneSets, min_genes: int, error_rate: float) -> pd.DataFrame:
    members = _members(record, gene_sets, min_genes)
    background, per_sd, tables = Background.of(record), _mean_effects(record)[1], []
    arrays, scaling = background.arrays, record.scaling
    # The genes of a pathway can all be markers. So the sets are tested on the whole response, against a
    # background that is larger by as much as the markers explain.
    markers = (
        per_sd * (scaling.column_scale / np.maximum(scaling.column_sd, 1e-300))[scaling.n_covariates :, None]
    )
    markers = (markers / scaling.drug_scale - background.mean) / np.sqrt(background.shape)[:, None]
    background = replace(background, covariance=background.covariance + markers.T @ markers / len(markers))
    standard = arrays.features * np.sqrt(background.shape)[:, None]
    sums = np.transpose([standard[genes].sum(axis=0) for genes in members.values()])
    levels = np.hstack([indicators(tissue_codes(record)), arrays.design[1 + scaling.other_covariates].T])
    for d, drug in enumerate(scaling.drugs):
        responses, weights = background.working(d)
        z = background.ridge(d, weights, levels).score_statistics(sums, responses)
        leading = [
            genes[np.argsort(-sign * per_sd[genes, d], kind="stable")[:_LEADING]]
            for sign, genes in zip(np.sign(z), members.values(), strict=True)
        ]
        columns = {
            "drug": drug,
            "gene_set": list(members),
            "genes": [len(genes) for genes in members.values()],
            "direction": effects.directions(z, record.high_is_sensitive),
            "z": z,
            "p_value": 2 * ndtr(-np.abs(z)),
            "leading": ["; ".join(map(str, scaling.features[genes])) for genes in leading],
        }
        tables.append(pd.DataFrame(columns).iloc[np.argsort(-np.abs(z), kind="stable")])
    table = pd.concat(tables, ignore_index=True)
    table.insert(6, "q_value", q_values(table["p_value"]))
    table.insert(7, "confident", table["q_value"] <= error_rate)
    return table


def _members(record: Record, gene_sets: GeneSets, min_genes: int) -> dict[Any, np.ndarray]:
    """Each set's positions among the features that vary."""
    scaling, by_symbol, account = record.scaling, dict[str, list[int]](), Account()
    for j in np.flatnonzero(scaling.column_sd[scaling.n_covariates :] > 0):
        by_symbol.setdefault(gene_symbol(scaling.features[j]), []).append(int(j))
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
            f"{listing(scaling.features, 3)}. Use the same kind of names in both, or lower min_genes."
        )
    if small:
        account.warn(
            f"Left out {count(small, 'gene set')} with fewer than {min_genes} genes among the features: "
            f"{listing(small)}."
        )
    account.close()
    return {name: genes for name, genes in members.items() if len(genes) >= min_genes}


def _mean_effects(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """(feature, drug) overall, for one unit and for one SD of the feature."""
    scaling = record.scaling
    means = effects.effect_draws(effects.at_mean(record), np.arange(len(scaling.features)))[0, 0]
    return means, means * scaling.column_sd[scaling.n_covariates :, None]
