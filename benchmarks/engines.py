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

import bayes_fmmr as bf
from bayes_fmmr.baselines import oracle_memberships, recovery
from benchmarks.keeping import Results

FAMILIES: list[dict[str, Any]] = [
    {"prior": "markers", "n_clusters": 1, "censor": True},
    {"prior": "markers", "n_clusters": 1},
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


def compare(settings: dict[str, Any], draws: int = 750) -> dict[str, Any]:
    """Differences of means and of standard deviations, in Monte Carlo standard errors."""
    settings, moments = {"n_clusters": 2, **settings}, []
    censor, model = settings.pop("censor", False), bf.FMMR(**settings)
    data = bf.datasets.simulate(n=150, p=4, q=2, n_clusters=model.n_clusters, missing=0.2, seed=1)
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
    for arguments in (
        {"engine": "gibbs", "draws": 2000, "thin": 3},
        {"engine": "nuts", "draws": draws, "tune": 500},
    ):
        fit = model.sample(screen, chains=2, **arguments)
        order, posterior = recovery(data.memberships, fit.memberships()).match, fit.idata["posterior"]
        others = [
            posterior["noise_covariance"],
            *[posterior["pattern_weights"][..., -1:]] * (model.n_clusters > 1),
        ]
        others += [
            np.log(posterior[name])
            for name in ("global_scale", "slab_variance", "extra_df", "background_scale")
            if name in posterior
        ]
        parts = [effects(fit)[order], *(part.transpose(..., "chain", "draw").to_numpy() for part in others)]
        values = np.concatenate([part.reshape(-1, *part.shape[-2:]) for part in parts])
        errors = [array_stats.mcse(values, method=method) for method in ("mean", "sd")]
        moments.append(np.array([[values.mean(axis=(1, 2)), values.std(axis=(1, 2))], errors]))
    (ours, our_error), (theirs, their_error) = moments
    z = (ours - theirs) / np.hypot(our_error, their_error)
    return {
        "quantities": z.shape[1],
        "largest_z": np.abs(z).max(axis=1),
        "rms_z": np.sqrt(np.mean(z**2, axis=1)),
        "divergences": fit.diagnostics().measures["divergences"],
    }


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
