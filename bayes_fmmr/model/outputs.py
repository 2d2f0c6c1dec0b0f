"""What the engines hand back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.errors import InputError
from bayes_fmmr.model.parameters import DIMENSIONS, Variables, dimensions
from bayes_fmmr.model.penalty import Penalty
from bayes_fmmr.model.specification import Specification


@dataclass(frozen=True)
class Drawn:
    variables: Variables  # (chain, draw, ...)
    stats: Variables = field(default_factory=dict)
    extras: Any = None  # an xarray.Dataset of variables that the user added
    interrupted: bool = False
    held_out: np.ndarray | None = None  # (drug, line) each line's prediction had it not been fitted, if known
    log_odds: np.ndarray | None = None  # (feature,) see `Record`
    notes: dict[str, Any] = field(default_factory=dict)  # for the record of the run


@dataclass(frozen=True)
class Optimisation:
    """How a MAP was found. Objectives are on the model's scale."""

    penalty: Penalty
    history: np.ndarray  # the objective at each iteration of the final run
    converged: bool
    gap: float  # the largest breach of the optimality conditions, in standard errors
    start_objectives: np.ndarray  # what each start reached in the search, the best first
    n_best_starts: int
    n_parameters: float
    curve: np.ndarray  # see `Tuned.curve`; empty if the strength was given

    @property
    def objective(self) -> float:
        return float(self.history[-1])


def read_draws(idata: Any, spec: Specification, arrays: Arrays) -> Drawn:
    """Copy the draws of PyMC's own samplers out of a DataTree or, with PyMC 5, an InferenceData."""
    tree = idata.to_datatree() if hasattr(idata, "to_datatree") else idata
    if "posterior" not in getattr(tree, "children", ()):
        raise InputError("idata has no posterior group. Pass what pm.sample returned for model.build(X, Y).")
    posterior = tree["posterior"].to_dataset().transpose("chain", "draw", ...)
    _, p, q = arrays.shape
    needed = ["coefficients", "noise_covariance", "pattern_weights"]
    if spec.intercept:
        needed.append("intercept")
    if spec.has_shared_term:
        needed.append("shared_coefficients")
    if spec.gated:
        needed += ["gate_coefficients", "gate_intercepts", "depth_spread"]
    if spec.noise == "student":
        needed.append("extra_df")
    remedy = "Sample the model that build(X, Y) gives for these settings and data."
    if lacking := [name for name in needed if name not in posterior]:
        raise InputError(f"The draws lack {', '.join(lacking)}. {remedy}")
    if posterior["coefficients"].shape[2:] != (spec.n_clusters, p, q):
        raise InputError(f"The draws are not of {spec.n_clusters} x {p} x {q} coefficients. {remedy}")
    variables = {}
    added = []
    for name, values in posterior.data_vars.items():
        if name in DIMENSIONS:
            variables[name] = values.transpose("chain", "draw", *dimensions(name, spec)).to_numpy().copy()
        elif not name.endswith(("__", "_in_units")):
            added.append(name)
    extras = posterior[added].drop_vars(["chain", "draw"], errors="ignore").copy(deep=True)
    stats = tree["sample_stats"].data_vars if "sample_stats" in tree.children else {}
    numeric = [
        name for name in stats if stats[name].dims == ("chain", "draw") and stats[name].dtype.kind in "biuf"
    ]
    return Drawn(variables, {name: stats[name].to_numpy() for name in numeric}, extras if added else None)
