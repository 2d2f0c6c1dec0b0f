"""A record as the xarray tree that ArviZ and PyMC know."""

from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from bayes_fmmr.data.scaling import SOURCES
from bayes_fmmr.model.parameters import RESPONSES, coordinates, dimensions
from bayes_fmmr.results.effects import by_block, layer_draws
from bayes_fmmr.results.record import Record, evenly

_SAMPLE = ("chain", "draw")


def to_tree(record: Record, *, in_units: bool = False) -> xr.DataTree:
    """The groups share the record's memory. `in_units` adds effects and noise in the user's units."""
    n_chains, n_draws = record.lines.shares.shape[:2]
    shares = [values for name, values in record.variables.items() if name.endswith("marker_shares")]
    has_likely = any(values.shape[-1] > len(SOURCES) for values in shares)
    coords = coordinates(record.spec, record.scaling, record.responses.index, has_likely)
    coords |= {"chain": np.arange(n_chains), "draw": np.arange(n_draws)}

    def group(arrays: dict[str, tuple[tuple[str, ...], np.ndarray]], **changed: np.ndarray) -> xr.Dataset:
        used = {dimension for names, _ in arrays.values() for dimension in names}
        return xr.Dataset(
            arrays, {name: labels for name, labels in (coords | changed).items() if name in used}
        )

    variables = {
        name: ((*_SAMPLE, *dimensions(name, record.spec)), v) for name, v in record.variables.items()
    }
    posterior = group(variables | (_in_units(record) if in_units else {}))
    if record.extras is not None:
        posterior = record.extras.merge(posterior, compat="override")
    simulated = record.lines.replicates if record.lines.simulated is None else record.lines.simulated
    groups = {
        "posterior": posterior,
        "log_likelihood": group({RESPONSES: ((*_SAMPLE, "line"), _never_constant(record))}),
        "observed_data": group({RESPONSES: (("line", "drug"), record.responses.to_numpy())}),
        "posterior_predictive": group(
            {RESPONSES: ((*_SAMPLE, "line", "drug"), simulated)},
            draw=evenly(n_draws, simulated.shape[1]),
        ),
    }
    if record.sample_stats:
        groups["sample_stats"] = group(
            {name: (_SAMPLE, values) for name, values in record.sample_stats.items()}
        )
    return xr.DataTree.from_dict(groups)


def _never_constant(record: Record) -> np.ndarray:
    """The log-likelihood. It is zero for a line without responses, and ArviZ's LOO fails on a constant."""
    values = record.lines.log_likelihood
    if record.screened.all():
        return values
    ripple = 1e-9 * np.linspace(0.0, 1.0, values[..., 0].size).reshape(*values.shape[:2], 1)
    return np.where(record.screened, values, ripple)


def for_arviz(tree: xr.DataTree) -> Any:
    """What the installed ArviZ takes: the tree itself from 1.0 on, and an InferenceData before."""
    if not version("arviz").startswith("0."):
        return tree
    import arviz

    return arviz.from_datatree(tree)


def of_one_drug(tree: xr.DataTree, position: int) -> xr.DataTree:
    """The likelihood stays that of the whole line, so that LOO still leaves a line out."""
    measured = tree["observed_data"][RESPONSES].notnull().to_numpy()[:, position]
    groups = {name: group.to_dataset() for name, group in tree.children.items()}
    chosen = {"drug": position, "line": measured}
    return xr.DataTree.from_dict(
        {name: group.isel(chosen, missing_dims="ignore") for name, group in groups.items()}
    )


def _in_units(record: Record) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    scaling, variables = record.scaling, record.variables
    stored = variables["coefficients"]

    def of_members(features: np.ndarray) -> np.ndarray:
        """What holds for every line, the way through the gates included, and what the cluster adds."""
        layers = layer_draws(record, features)
        return (layers[:, :1] + layers[:, 1:]).astype(stored.dtype)

    effects = by_block(record, of_members, record.positions).reshape(stored.shape)
    noise = np.sqrt(np.einsum("...dd->...d", variables["noise_covariance"])) * scaling.drug_scale
    return {
        "effects_in_units": ((*_SAMPLE, "cluster", "feature", "drug"), effects),
        "noise_sd_in_units": ((*_SAMPLE, "drug"), noise),
    }
