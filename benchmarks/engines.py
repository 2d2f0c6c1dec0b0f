"""Gibbs beside NUTS on the same models: `python -m benchmarks.engines`.

First whether they agree, then how many effective draws each gives for a second of one core.
"""

import time
from typing import Any
from unittest.mock import patch

import numpy as np
import nutpie
import pandas as pd
from arviz_stats.base import array_stats
from scipy.linalg import fractional_matrix_power

import bayes_fmmr as bf
from bayes_fmmr.baselines import oracle_memberships, recovery
from benchmarks.keeping import Results

# Among four features the background's scale has a rare second mode near zero. Short chains of NUTS miss it,
# and then understate their own error. Among twelve, some have no effect, which the markers' spike needs.
MARKERS = {"settings": {"prior": "markers", "n_clusters": 1, "adjust_tissues": False}, "draws": 2500, "p": 12}
FAMILIES: list[dict[str, Any]] = [
    {"prior": "markers", "n_clusters": 1, "censor": True},
    {"prior": "blend", "clusters_by": "tissue"},
    {"prior": "blend", "noise": "student", "n_clusters": 1, "censor": True},
] + [
    {"prior": prior, "prior_scales": scales, "noise": noise}
    for prior, scales, noise in (
        ("blend", "feature", "normal"),
        ("blend", "element", "student"),
        ("horseshoe", "feature", "student"),
        ("horseshoe", "element", "normal"),
        ("laplace", "feature", "normal"),
        ("laplace", "element", "student"),
    )
]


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


def efficiency(model: bf.FMMR, data: bf.datasets.Simulation, arguments: dict[str, Any]) -> dict[str, Any]:
    """Tuning counts for both. Gibbs pays for its starts; NUTS pays neither for those nor for compiling."""
    model.sample(data.X.iloc[:, :5], data.Y, draws=10, tune=10, chains=1)  # loads the kernels
    starts, sample = [time.process_time()], nutpie.sample

    def timed(*given: Any, **named: Any) -> Any:
        starts.append(time.process_time())
        return sample(*given, **named)

    with patch.object(nutpie, "sample", timed):
        fit = model.sample(data.X, data.Y, cores=1, **arguments)
    seconds, draws = time.process_time() - starts[:2][-1], effects(fit)
    ess = array_stats.ess(draws, method="bulk").min()
    return {
        "cpu_seconds": seconds,
        "worst_ess": ess,
        "ess_per_second": ess / seconds,
        "worst_r_hat": array_stats.rhat(draws).max(),
        "divergences": fit.diagnostics().measures["divergences"],
        "f1": recovery(data.memberships, fit.memberships()).f1,
        "limit": recovery(data.memberships, oracle_memberships(data)).f1,
    }


def main() -> None:
    results, paper = Results("engines"), bf.datasets.simulate(seed=0)
    results.case("agreement, markers, 1", lambda: compare(**MARKERS))
    for settings in FAMILIES:
        results.case("agreement, " + ", ".join(map(str, settings.values())), compare, settings)
    problems = {
        "paper, horseshoe": (bf.FMMR.paper(3, prior="horseshoe"), paper, {}),
        "paper, laplace": (bf.FMMR.paper(3, prior="laplace"), paper, {}),
        "paper, defaults": (bf.FMMR(3), paper, {}),
        "planted 850, blend": (
            bf.FMMR(3, prior="blend"),
            bf.datasets.simulate_planted(p=850),
            {"chains": 2, "draws": 400, "tune": 400},
        ),
    }
    for name, (model, data, shorter) in problems.items():
        gibbs = results.case(f"{name}, gibbs", efficiency, model, data, {"engine": "gibbs"})
        nuts = results.case(f"{name}, nuts", efficiency, model, data, {"engine": "nuts", **shorter})
        results.put(name, {"ratio": gibbs["ess_per_second"] / nuts["ess_per_second"]})


if __name__ == "__main__":
    main()
