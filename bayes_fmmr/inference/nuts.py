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
from bayes_fmmr.inference.gibbs.starts import chain_starts, make_chains
from bayes_fmmr.inference.plan import Plan
from bayes_fmmr.model.graph import BuiltModel
from bayes_fmmr.model.outputs import Drawn, read_draws
from bayes_fmmr.model.parameters import RESPONSES, Variables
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
    if near is not None:
        starts = [{name: values[chain, 0] for name, values in near.items()} for chain in range(plan.chains)]
    else:
        screened = arrays.screened()
        chains = make_chains(spec, screened, chain_starts(spec, screened, rng, plan.chains, cores), rng)
        starts = [{name: values[0] for name, values in chain.draw(1, thin=0).items()} for chain in chains]
    report("Compiling the model", None)
    with warnings.catch_warnings():  # nutpie's numba code has its own BLAS
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        compiled = nutpie.compile_pymc_model(model)
        points = _unconstrained(model, starts, rng)
    # nutpie has one starting point for all chains, so each chain gets a sampler of its own.
    waiting = [(point, int(rng.integers(2**31))) for point in points]
    runs: list[_Run] = []
    interrupted = False
    try:
        while (running := [run for run in runs if run.trace is None]) or waiting:
            if waiting and len(running) < cores:
                runs.append(_Run(compiled, *waiting.pop(0), plan, target_accept))
            for run in running:
                with suppress(TimeoutError):
                    run.trace = run.sampler.wait(timeout=0.05)
                    run.steps = plan.sweeps(1)
            report("Sampling", sum(run.steps for run in runs) / plan.chains / plan.sweeps(1))
    except KeyboardInterrupt:
        interrupted = True
    traces = [run.sampler.abort() if run.trace is None else run.trace for run in runs]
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
    """One chain, which samples in the background. It has a `trace` once it has ended."""

    def __init__(self, compiled: Any, point: np.ndarray, seed: int, plan: Plan, target_accept: float) -> None:
        self.trace: Any = None
        self.steps = 0
        options: dict[str, Any] = {"blocking": False, "progress_bar": False, "save_warmup": False}
        if "progress_callback" in inspect.signature(nutpie.sample).parameters:  # not with PyMC 5's nutpie
            options["progress_callback"] = self._count
        self.sampler: Any = nutpie.sample(
            replace(compiled, initial_point_func=lambda seed: point.copy()),
            draws=plan.draws * plan.thin,
            tune=max(plan.tune, 1),
            chains=1,
            seed=seed,
            target_accept=target_accept,
            **options,
        )

    def _count(self, chains: list[Any]) -> None:
        self.steps = chains[0].finished_draws


def _joined(traces: list[Any], thin: int) -> xr.DataTree:
    """After an interruption the chains differ in length: keep the set that gives the most draws."""
    traces = [trace.to_datatree() if hasattr(trace, "to_datatree") else trace for trace in traces]
    lengths = np.array(
        [each["posterior"].sizes.get("draw", 0) if "posterior" in each else 0 for each in traces]
    )
    length = max(lengths, key=lambda candidate: candidate * np.sum(lengths >= candidate), default=0)
    if length <= thin:
        raise KeyboardInterrupt
    kept = [trace for trace, own in zip(traces, lengths, strict=True) if own >= length]
    groups = {}
    for group in ("posterior", "sample_stats"):
        parts = [trace[group].to_dataset().isel(draw=slice(0, length, thin)) for trace in kept]
        groups[group] = xr.concat(parts, "chain", join="outer").assign_coords(chain=np.arange(len(kept)))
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
