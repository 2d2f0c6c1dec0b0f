"""How long a sampler runs and what it keeps, and reading the draws of PyMC's own samplers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.errors import InputError
from bayes_fmmr.model.outputs import Drawn
from bayes_fmmr.model.parameters import DIMENSIONS, dimensions, free_coefficients
from bayes_fmmr.model.specification import MAX_DRUGS, Specification, check_count

_USUAL_DRAWS, _FEWEST_DRAWS = 1000, 125
_DRAW_BUDGET = 150e6  # bytes: by default, larger problems keep fewer draws and thin instead
_GIBBS_SWEEPS = [(3e5, 4000), (3e7, 2000), (np.inf, 1000)]  # a chain's default, by the work of one sweep
# With markers: the default draws, sweeps for one cluster and for more, and the features visited in a layer.
_MARKER_DRAWS, _MARKER_SWEEPS, _MARKER_VISITS = 200, (600, 1200), 500
_GATED_ROUNDS = 5
_QUICK_DRAWS, _QUICK_THIN, _QUICK_ROUNDS = 125, 4, 3
_GROWTH = 3  # each round is so many times longer than the one before, unless it `extends` that
_LAST_ROUND_SWEEPS, _LAST_ROUND_WORK = 12_000, 4e10  # the default budget of a chain: about ten seconds


@dataclass(frozen=True)
class Plan:
    draws: int
    tune: int
    chains: int
    thin: int
    rounds: int  # at most
    work: float  # multiplications in a sweep, roughly
    peak_bytes: float
    remedy: str  # if that is too much
    by_default: bool  # the user set no length
    extends: bool = False  # a round keeps every other draw of the last, and so doubles its length

    @classmethod
    def of(
        cls,
        spec: Specification,
        arrays: Arrays,
        engine: str,
        *,
        draws: int | None,
        tune: int | None,
        chains: int,
        thin: int | None,
        rounds: int | None = None,
    ) -> "Plan":
        check_count("chains", chains)
        for name, value, least in (
            ("draws", draws, 2),
            ("tune", tune, 0),
            ("thin", thin, 1),
            ("rounds", rounds, 1),
        ):
            if value is not None:
                check_count(name, value, least)
        (n, p, q), by_default = arrays.shape, engine != "nuts" and draws is tune is thin is None
        if engine == "ep":
            return cls._quick(
                spec, arrays, chains, draws, thin, rounds or (_QUICK_ROUNDS if by_default else 1)
            )
        rows, markers = int(free_coefficients(spec, arrays).sum()), spec.has_markers
        cells = rows * (q + (0 if markers else 1 if spec.prior_scales == "feature" else q))
        cells += 2 * p * spec.n_clusters * spec.gated
        per_draw = chains * (
            cells * (4 if engine == "gibbs" else 24) + n * (4 * len(spec.patterns) + 4 * q + 16)
        )
        work, usual, fixed_bytes = cells * (n + 200.0), _USUAL_DRAWS, 4 * arrays.design.nbytes
        for_lines, sweeps = 0, next(count for most, count in _GIBBS_SWEEPS if work < most)
        if markers and engine == "gibbs":
            n_axes = count_axes(n, len(arrays.design))
            work = q * (n + 200) * (rows / p * min(p, _MARKER_VISITS) + n_axes)
            usual, sweeps = _MARKER_DRAWS, _MARKER_SWEEPS[spec.n_clusters > 1]
            for_lines = 40 * n * n_axes
            for_lines += 8 * n * n_axes * spec.gated
        if draws is None:
            draws = int(np.clip(_DRAW_BUDGET // per_draw // 25 * 25, _FEWEST_DRAWS, usual))
            thin = thin or (max(sweeps // draws, 1) if engine == "gibbs" else 1)
        if tune is None:
            tune = min(sweeps // 5, 400) if engine == "gibbs" else 700
        if rounds is None and spec.gated:
            rounds = _GATED_ROUNDS if by_default else 1
        elif rounds is None:
            most = min(_LAST_ROUND_SWEEPS, _LAST_ROUND_WORK / work)
            rounds = 1 + by_default * max(0, int(np.log(most / sweeps) / np.log(_GROWTH)))
        peak = 1.3 * draws * per_draw + fixed_bytes + for_lines
        remedy = "Keep fewer draws (raise thin to run as long), chains or features."
        if 2 * for_lines > peak:
            remedy = f"Most of it relates the {n:,} lines to each other. Use fewer lines, or prior='blend'."
        counts = int(draws), int(tune), int(chains), int(thin or 1), int(rounds)
        return cls(*counts, float(work), peak, remedy, by_default, extends=spec.gated)

    @classmethod
    def _quick(
        cls,
        spec: Specification,
        arrays: Arrays,
        chains: int,
        draws: int | None,
        thin: int | None,
        rounds: int,
    ) -> "Plan":
        """Its memory is the draws, and a matrix between the lines, or lines and features, for each
        regression.
        """
        (n, p, q), by_default = arrays.shape, draws is thin is None
        regressions, draws = q + spec.n_gates, int(draws or _QUICK_DRAWS)
        for_draws = chains * draws * regressions * (6 * p + 24 * n)
        for_lines = 4 * n * min(n, 2 * p) * (2 * regressions + 3) + 24 * n * q * q * len(spec.patterns)
        remedy = (
            "Use fewer drugs or lines." if for_lines > for_draws else "Use fewer draws, drugs or features."
        )
        peak = for_draws + for_lines + 3 * arrays.design.nbytes
        return cls(
            draws, 0, int(chains), int(thin or _QUICK_THIN), int(rounds), 0.0, peak, remedy, by_default
        )

    def round(self, number: int) -> tuple[int, int]:
        """Counted from 0: the draws that it takes over from the round before, and its `thin`."""
        if self.extends:
            return self.draws // 2 * (number > 0), self.thin * 2**number
        return 0, self.thin * _GROWTH**number

    def sweeps(self, rounds: int) -> int:
        """Of each chain, after so many rounds."""
        return self.tune + sum((self.draws - kept) * thin for kept, thin in map(self.round, range(rounds)))

    def arguments(self) -> dict[str, int]:
        return {"draws": self.draws, "tune": self.tune, "chains": self.chains, "thin": self.thin}


def count_axes(n_lines: int, n_columns: int) -> int:
    """Of the marker sampler: only those that the columns span, if that pays for finding them."""
    return n_columns if n_lines > 1.25 * n_columns + MAX_DRUGS else n_lines


def read_draws(idata: Any, spec: Specification, arrays: Arrays) -> Drawn:
    """Copy the draws out of a DataTree or, with PyMC 5, an InferenceData."""
    tree = idata.to_datatree() if hasattr(idata, "to_datatree") else idata
    if "posterior" not in getattr(tree, "children", ()):
        raise InputError("idata has no posterior group. Pass what pm.sample returned for model.build(X, Y).")
    posterior = tree["posterior"].to_dataset().transpose("chain", "draw", ...)
    _, p, q = arrays.shape
    needed = ["coefficients", "noise_covariance", "pattern_weights"]
    needed += ["intercept"] * spec.intercept + ["shared_coefficients"] * spec.has_shared_term
    needed += ["gate_coefficients", "gate_intercepts", "depth_spread"] * spec.gated
    needed += ["extra_df"] * (spec.noise == "student")
    lacking = [name for name in needed if name not in posterior]
    if lacking or posterior["coefficients"].shape[2:] != (spec.n_clusters, p, q):
        fault = (
            f"lack {', '.join(lacking)}"
            if lacking
            else f"are not of {spec.n_clusters} x {p} x {q} coefficients"
        )
        raise InputError(
            f"The draws {fault}. Sample the model that build(X, Y) gives for these settings and data."
        )
    known = [str(name) for name in posterior.data_vars if name in DIMENSIONS]
    added = [
        name
        for name in posterior.data_vars
        if name not in DIMENSIONS and not str(name).endswith(("__", "_in_units"))
    ]
    stats = tree["sample_stats"].data_vars if "sample_stats" in tree.children else {}
    return Drawn(
        variables={
            name: posterior[name].transpose("chain", "draw", *dimensions(name, spec)).to_numpy().copy()
            for name in known
        },
        stats={
            name: v.to_numpy()
            for name, v in stats.items()
            if v.dims == ("chain", "draw") and v.dtype.kind in "biuf"
        },
        extras=posterior[added].drop_vars(["chain", "draw"], errors="ignore").copy(deep=True)
        if added
        else None,
    )
