"""NUTS, through nutpie, on the PyMC model or on one that a user has extended."""

import inspect
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor
import xarray as xr
from pymc.initial_point import make_initial_point_fn
from pytensor.graph import ancestors

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.errors import InputError
from bayes_fmmr.inference.em.map import named
from bayes_fmmr.inference.plan import Plan, read_draws
from bayes_fmmr.inference.starts import chain_starts, named_state, start_state
from bayes_fmmr.model.graph import BuiltModel
from bayes_fmmr.model.outputs import Drawn
from bayes_fmmr.model.parameters import RESPONSES, Variables
from bayes_fmmr.model.priors import set_priors
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.system.progress import Report


def sample_nuts(
    spec: Specification,
    arrays: Arrays,
    model: pm.Model,
    plan: Plan,
    near: Variables | None,
    target_accept: float,
    rng: np.random.Generator,
    cores: int,
    report: Report,
) -> Drawn:
    """The chains start at the first draws of `near` (chain, draw, ...), or else at solutions of the EM."""
    _check_model(model, spec, arrays)
    report("Starting the chains", None)
    fitted = arrays.screened()
    if near is not None:
        starts = [{name: values[chain, 0] for name, values in near.items()} for chain in range(plan.chains)]
    elif spec.has_markers:
        starts = [named(spec, fitted, each) for each in chain_starts(spec, fitted, rng, plan.chains, cores)]
    else:
        estimates = chain_starts(spec, fitted, rng, plan.chains, cores)
        priors, first = set_priors(spec, fitted), arrays.first_feature
        starts = [named_state(spec, fitted, start_state(estimate, priors, first)) for estimate in estimates]
    report("Compiling the model", None)
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "PyTensor could not link to a BLAS"
        )  # nutpie's numba code has its own
        compiled, points = nutpie.compile_pymc_model(model), _unconstrained(model, starts, rng)
    # nutpie has one starting point for all chains, so each chain gets a sampler of its own.
    runs = [_Run(compiled, point, int(rng.integers(2**31)), plan, target_accept) for point in points]
    interrupted = False
    try:
        while any(run.trace is None for run in runs):
            for run in [run for run in runs if run.sampler is None][
                : cores - sum(run.running for run in runs)
            ]:
                run.start()
            for run in [run for run in runs if run.running]:
                run.poll()
            report(
                "Sampling",
                sum(run.steps for run in runs) / plan.chains / (plan.tune + plan.draws * plan.thin),
            )
    except KeyboardInterrupt:
        interrupted = True
    traces = [run.stop() for run in runs if run.sampler is not None]
    return replace(read_draws(_joined(traces, plan.thin), spec, arrays), interrupted=interrupted)


def adds_only_deterministics(model: pm.Model, spec: Specification, arrays: Arrays) -> bool:
    """Whether a user's model has the posterior of `spec`, so that any engine can draw from it."""
    _check_model(model, spec, arrays)
    if not isinstance(model, BuiltModel) or model.specification.settings() != spec.settings():
        return False  # transformed, as by pm.do, or built with other settings
    return {variable.name for variable in model.basic_RVs + model.potentials} <= model.own_names


def added_deterministics(model: BuiltModel, variables: Variables) -> xr.Dataset | None:
    """The deterministics that a user added, at each of any engine's draws (chain, draw, ...).

    `pm.compute_deterministics` would need draws of every variable, and engines integrate some out.
    """
    added = [variable for variable in model.deterministics if variable.name not in model.own_names]
    if not added:
        return None
    drawn = {model[name] for name in variables if name in model.named_vars}
    used = list(ancestors(added, blockers=drawn))
    if lacking := [str(variable) for variable in used if variable in set(model.basic_RVs) - drawn]:
        raise InputError(f"This engine has no draws of {', '.join(lacking)}. Use engine='nuts'.")
    inputs = [variable for variable in used if variable in drawn]
    evaluate = pytensor.function(inputs, added, mode="FAST_COMPILE", allow_input_downcast=True)
    shape = variables["noise_covariance"].shape[:2]
    draws = [evaluate(*(variables[str(each)][index] for each in inputs)) for index in np.ndindex(shape)]
    computed = {}
    for variable, values in zip(added, zip(*draws, strict=True), strict=True):
        given = model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
        dims = [name or f"{variable.name}_dim_{axis}" for axis, name in enumerate(given)]
        labels = {name: list(model.coords[name]) for name in dims if model.coords.get(name) is not None}
        stacked = np.reshape(values, (*shape, *values[0].shape))
        computed[variable.name] = xr.DataArray(stacked, labels, ["chain", "draw", *dims])
    return xr.Dataset(computed)


class _Run:
    def __init__(self, compiled: Any, point: np.ndarray, seed: int, plan: Plan, target_accept: float) -> None:
        self.compiled = replace(compiled, initial_point_func=lambda seed: point.copy())
        self.settings: dict[str, Any] = {
            "draws": plan.draws * plan.thin,
            "tune": max(plan.tune, 1),
            "seed": seed,
            "target_accept": target_accept,
        }
        if "progress_callback" in inspect.signature(nutpie.sample).parameters:  # not with PyMC 5's nutpie
            self.settings["progress_callback"] = self._count
        self.sampler: Any = None
        self.trace: Any = None
        self.steps = 0

    def start(self) -> None:
        self.sampler = nutpie.sample(
            self.compiled,
            chains=1,
            blocking=False,
            progress_bar=False,
            save_warmup=False,
            **self.settings,
        )

    def _count(self, chains: list[Any]) -> None:
        self.steps = chains[0].finished_draws

    @property
    def running(self) -> bool:
        return self.sampler is not None and self.trace is None

    def poll(self) -> None:
        with suppress(TimeoutError):
            self.trace = self.sampler.wait(timeout=0.05)
            self.steps = self.settings["tune"] + self.settings["draws"]

    def stop(self) -> xr.DataTree:
        trace = self.sampler.abort() if self.running else self.trace
        return trace.to_datatree() if hasattr(trace, "to_datatree") else trace


def _joined(traces: list[xr.DataTree], thin: int) -> xr.DataTree:
    """After an interruption the chains differ in length: keep the set that gives the most draws."""
    lengths = np.array(
        [trace["posterior"].sizes.get("draw", 0) if "posterior" in trace else 0 for trace in traces]
    )
    length = max(lengths, key=lambda candidate: candidate * np.sum(lengths >= candidate), default=0)
    if length <= thin:
        raise KeyboardInterrupt
    kept = [trace for trace, own in zip(traces, lengths, strict=True) if own >= length]
    groups = {
        group: xr.concat(
            [trace[group].to_dataset().isel(draw=slice(0, length, thin)) for trace in kept],
            "chain",
            join="outer",
        ).assign_coords(chain=np.arange(len(kept)))
        for group in ("posterior", "sample_stats")
    }
    return xr.DataTree.from_dict(groups)


def _unconstrained(model: pm.Model, starts: list[Variables], rng: np.random.Generator) -> list[np.ndarray]:
    """The starts as nutpie's vectors. Variables that a user added begin at their usual initial values."""
    holders = {
        rv: pytensor.shared(np.array(starts[0][rv.name])) for rv in model.free_RVs if rv.name in starts[0]
    }
    transform = make_initial_point_fn(model=model, overrides=holders, return_transformed=True)
    points = []
    for start in starts:
        for rv, holder in holders.items():
            holder.set_value(np.array(start[rv.name]))
        point = transform(int(rng.integers(2**31)))
        vector = np.concatenate([np.ravel(point[model.rvs_to_values[rv].name]) for rv in model.free_RVs])
        points.append(rng.normal(vector, 0.001))  # nutpie refuses a start where any slope is exactly zero
    return points


def _check_model(model: Any, spec: Specification, arrays: Arrays) -> None:
    n, p, q = arrays.shape
    sizes = {"line": n, "cluster": spec.n_clusters, "feature": p, "drug": q}
    if (
        not isinstance(model, pm.Model)
        or RESPONSES not in model.named_vars
        or not {"local_scales", "marker_shares", "gate_marker_shares"} & model.named_vars.keys()
        or any(len(model.coords.get(name) or ()) != size for name, size in sizes.items())
    ):
        raise InputError(
            "pymc_model must come from build(X, Y) of this model and these data, without a penalty."
        )
