"""Gibbs beside NUTS on the same model, in Monte Carlo standard errors."""

from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy.linalg import fractional_matrix_power

import bayes_fmmr as bf
from bayes_fmmr.baselines import recovery

# Among four features the background's scale has a rare second mode near zero. Short chains of NUTS miss it,
# and then understate their own error. Among twelve, some have no effect, which the markers' spike needs.
MARKERS = {"settings": {"prior": "markers", "n_clusters": 1, "adjust_tissues": False}, "draws": 2500, "p": 12}


def effects(fit: bf.Fit) -> np.ndarray:
    """(cluster, feature, drug, chain, draw): the effects in each cluster's lines."""
    posterior = fit.idata["posterior"].to_dataset()
    return (
        (posterior["coefficients"] + posterior.get("shared_coefficients", 0))
        .transpose(..., "chain", "draw")
        .to_numpy()
    )


def quantities(fit: bf.Fit, truth: np.ndarray) -> np.ndarray:
    """(quantity, chain, draw), each once, with the clusters in the order of the true memberships."""
    posterior = fit.idata["posterior"]
    scales = ("global_scale", "slab_variance", "extra_df", "background_scale")
    others = [np.log(posterior[name]) for name in scales if name in posterior]
    if truth.shape[1] > 1:
        others.append(posterior["pattern_weights"][..., -1:])
    noise = posterior["noise_covariance"].transpose(..., "chain", "draw").to_numpy()
    parts = [effects(fit)[recovery(truth, fit.memberships()).match], noise[np.tril_indices(len(noise))]]
    parts += [part.transpose(..., "chain", "draw").to_numpy() for part in others]
    return np.concatenate([part.reshape(-1, *part.shape[-2:]) for part in parts])


def z_scores(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(2, quantity): differences of means and of standard deviations, in Monte Carlo standard errors."""
    moments = [[values.mean(axis=(1, 2)), values.std(axis=(1, 2))] for values in (first, second)]
    errors = [
        [array_stats.mcse(values, method=name) for name in ("mean", "sd")] for values in (first, second)
    ]
    return np.subtract(*moments) / np.hypot(*errors)


def agreement(first: np.ndarray, second: np.ndarray) -> dict[str, Any]:
    """Correlated quantities err together, so the root mean square is taken after whitening them."""
    pooled = np.hstack([values.reshape(len(values), -1) for values in (first, second)])
    whiten = fractional_matrix_power(np.corrcoef(pooled), -0.5) / pooled.std(axis=1)
    independent = z_scores(np.tensordot(whiten, first, axes=1), np.tensordot(whiten, second, axes=1))
    return {
        "quantities": len(first),
        "largest_z": np.abs(z_scores(first, second)).max(axis=1),
        "rms_z": np.sqrt(np.mean(independent**2, axis=1)),
    }


def compare(settings: dict[str, Any], draws: int = 750, p: int = 4) -> dict[str, Any]:
    """Both engines on one simulated screen of p features, with `draws` in each of NUTS's chains."""
    settings = {"n_clusters": 2, **settings}
    censor, model = settings.pop("censor", False), bf.FMMR(**settings)
    data = bf.datasets.simulate(n=150, p=p, q=2, n_clusters=model.n_clusters, missing=0.2, seed=1)
    cap = data.Y.quantile(0.6) if censor else data.Y.max() + 1
    tissues = pd.Series(
        data.memberships @ 2 ** np.arange(model.n_clusters) * 10 + np.arange(150) % 8, data.X.index
    )
    screen = bf.Screen(
        data.X,
        data.Y.clip(upper=cap, axis=1),
        tissues=tissues.astype(str),
        censored=data.Y.gt(cap).astype(int),
    )
    gibbs = model.sample(screen, chains=2, engine="gibbs", draws=8000, thin=3)
    nuts = model.sample(screen, chains=2, engine="nuts", draws=draws, tune=500)
    figures = agreement(*(quantities(fit, data.memberships) for fit in (gibbs, nuts)))
    return figures | {"divergences": nuts.diagnostics().measures["divergences"]}
