"""The posterior means of the regression's parameters, in the user's units."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_fmmr.model.parameters import to_layers
from bayes_fmmr.results.clusters.memberships import membership_draws
from bayes_fmmr.results.effects import layer_draws
from bayes_fmmr.results.markers.biomarkers import biomarker_table
from bayes_fmmr.results.record import Record
from bayes_fmmr.results.tables import labelled
from bayes_fmmr.results.values import feature_positions


def coefficients(record: Record) -> xr.DataArray:
    """(cluster, feature, drug) mean effects in a line of one cluster alone, shared effects included."""
    scaling = record.scaling
    layers = _mean_layers(record)[:, 1:] * scaling.effect_units
    # Indicators of cancer types stay where the user had them, so that these still match the columns of X.
    shown = scaling.given[(scaling.given >= scaling.n_covariates) | scaling.is_pooled[scaling.given]]
    means = (layers[0] + layers[1:])[:, shown]
    return labelled(means, cluster=record.clusters, feature=scaling.columns[shown], drug=record.drugs)


def shared_coefficients(record: Record) -> pd.DataFrame:
    """Covariates and features x drugs: the effects in every line, counted once where clusters overlap."""
    means = _mean_layers(record)[0, 1:] * record.scaling.effect_units
    return pd.DataFrame(means, record.scaling.columns, record.drugs)


def line_effects(record: Record, features: Iterable[Any] | None = None) -> xr.DataArray:
    """(line, feature, drug): each line's own mean effects, of the named `features` or the called ones."""
    if features is None:
        features = biomarker_table(record).query("called")["feature"].unique()
    found = feature_positions(record, features)
    layers = layer_draws(record, found)
    added = np.tensordot(membership_draws(record), layers[:, 1:], axes=([0, 2], [0, 1]))
    values = layers[:, 0].mean(axis=0) + added / len(layers)
    return labelled(values, line=record.responses.index, feature=record.features[found], drug=record.drugs)


def intercepts(record: Record) -> pd.DataFrame:
    """Patterns x drugs: the mean response where every feature and covariate is zero."""
    scaling = record.scaling
    zero = np.append(1.0, -scaling.column_centre * (scaling.column_sd > 0) / scaling.column_scale)
    layers = zero @ _mean_layers(record)
    means = (layers[0] + record.spec.patterns @ layers[1:]) * scaling.drug_scale + scaling.drug_centre
    return pd.DataFrame(means, record.pattern_names, record.drugs)


def noise_covariance(record: Record) -> pd.DataFrame:
    """Drugs x drugs: Sigma. For Student noise it is the scale matrix."""
    scale = record.scaling.drug_scale
    return pd.DataFrame(record.mean("noise_covariance") * np.outer(scale, scale), record.drugs, record.drugs)


def _mean_layers(record: Record) -> np.ndarray:
    """(layer, column, drug) on the model's scale, with the intercept as the first column."""
    means = {name: record.mean(name) for name in record.variables}
    return to_layers(means, record.spec, record.scaling.n_covariates)
