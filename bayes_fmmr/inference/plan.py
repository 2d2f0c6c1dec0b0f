"""How long a sampler runs, and what it keeps."""

from dataclasses import dataclass

import numpy as np

from bayes_fmmr.data.scaling import Arrays
from bayes_fmmr.model.parameters import free_coefficients
from bayes_fmmr.model.specification import Specification, check_count

_USUAL_DRAWS, _FEWEST_DRAWS = 1000, 125
_DRAW_BUDGET = 150e6  # bytes: by default, larger problems keep fewer draws and thin instead
_GIBBS_SWEEPS = [(3e5, 4000), (3e7, 2000), (np.inf, 1000)]  # a chain's default, by the work of one sweep
# With markers: the default draws, sweeps for one cluster and for more, and the features visited in a layer.
_MARKER_DRAWS, _MARKER_SWEEPS, _MARKER_VISITS = 200, (600, 1200), 500
_QUICK_DRAWS, _QUICK_THIN, _QUICK_ROUNDS = 125, 4, 3
_NUTS_TUNE = 700
_GROWTH = 3  # each round is so many times longer than the one before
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
        for name, value, least in [
            ("draws", draws, 2),
            ("tune", tune, 0),
            ("thin", thin, 1),
            ("rounds", rounds, 1),
        ]:
            if value is not None:
                check_count(name, value, least)
        n, p, q = arrays.shape
        by_default = engine != "nuts" and draws is tune is thin is None
        remedy = "Keep fewer draws (raise thin to run as long), chains or features."
        if engine == "ep":  # it has a matrix between the lines, or lines and features, for each regression
            regressions = q + spec.n_gates
            draws = draws or _QUICK_DRAWS
            thin = thin or _QUICK_THIN
            tune = 0
            work, usual_rounds = 0.0, _QUICK_ROUNDS
            for_draws = chains * draws * regressions * (6.0 * p + 24 * n) + 3 * arrays.design.nbytes
            for_lines = 4 * n * min(n, 2 * p) * (2 * regressions + 3) + 24 * n * q * q * len(spec.patterns)
            remedy = (
                "Use fewer drugs or lines."
                if for_lines > for_draws
                else "Use fewer draws, drugs or features."
            )
        else:
            rows = int(free_coefficients(spec, arrays).sum())
            scales = 0 if spec.has_markers else 1 if spec.prior_scales == "feature" else q
            cells = rows * (q + scales) + 2 * p * spec.n_gates
            work = cells * (n + 200.0)
            sweeps = next(count for most, count in _GIBBS_SWEEPS if work < most)
            usual_draws, for_lines = _USUAL_DRAWS, 0
            if spec.has_markers and engine == "gibbs":
                n_axes = min(n, len(arrays.design))
                work = q * (n + 200) * (rows / p * min(p, _MARKER_VISITS) + n_axes)
                usual_draws, sweeps = _MARKER_DRAWS, _MARKER_SWEEPS[spec.is_mixture]
                for_lines = (40 + 8 * spec.gated) * n * n_axes
            per_draw = cells * (4 if engine == "gibbs" else 24) + n * (4 * len(spec.patterns) + 4 * q + 16)
            if draws is None:
                draws = int(
                    np.clip(_DRAW_BUDGET // (chains * per_draw) // 25 * 25, _FEWEST_DRAWS, usual_draws)
                )
                thin = thin or (max(sweeps // draws, 1) if engine == "gibbs" else 1)
            if tune is None:
                tune = min(sweeps // 5, 400) if engine == "gibbs" else _NUTS_TUNE
            longest = min(_LAST_ROUND_SWEEPS, _LAST_ROUND_WORK / work)
            usual_rounds = 1 + max(0, int(np.log(longest / sweeps) / np.log(_GROWTH)))
            for_draws = 1.3 * chains * draws * per_draw + 4 * arrays.design.nbytes
            if for_lines > for_draws:
                remedy = (
                    f"Most of it relates the {n:,} lines to each other. Use fewer lines, or prior='blend'."
                )
        counts = (
            int(draws),
            int(tune),
            int(chains),
            int(thin or 1),
            int(rounds or (usual_rounds if by_default else 1)),
        )
        return cls(*counts, work, for_draws + for_lines, remedy, by_default)

    def thin_of(self, number: int) -> int:
        """In this round, counted from 0."""
        return self.thin * _GROWTH**number

    def sweeps(self, rounds: int) -> int:
        """Of each chain, after so many rounds."""
        return self.tune + self.draws * sum(map(self.thin_of, range(rounds)))

    def arguments(self) -> dict[str, int]:
        return {"draws": self.draws, "tune": self.tune, "chains": self.chains, "thin": self.thin}
