"""The model as users meet it: a specification that can be built, optimised and sampled."""

import warnings
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import FitWarning, InputError
from bayes_fmmr.fitting.arguments import (
    check_memory,
    layer_strengths,
    prepare,
    resolve_seed,
    start_responsibilities,
)
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.fitting.reference import sample_with_reference
from bayes_fmmr.inference.em.map import find_map
from bayes_fmmr.inference.em.penalties import fixed_penalty
from bayes_fmmr.inference.em.solver import Problem
from bayes_fmmr.inference.gates.map import find_gated_map
from bayes_fmmr.inference.ordering import Ordering
from bayes_fmmr.inference.plan import Plan, read_draws
from bayes_fmmr.model.gates import gated_penalty
from bayes_fmmr.model.outputs import Drawn
from bayes_fmmr.model.specification import Specification, check_choice, check_count, check_share
from bayes_fmmr.results.assembly import assemble
from bayes_fmmr.system.compiled import resolve_cores, single_threaded_blas
from bayes_fmmr.system.progress import progress_bar

if TYPE_CHECKING:
    import pymc as pm


class FMMR(Specification):
    """An overlapping mixture of sparse multivariate regressions. It is immutable; `replace` makes a variant.

    Every method takes X (lines x features) and Y (lines x drugs, NaN where not screened) as DataFrames or
    arrays, or one `Screen` in place of both. docs/model.md explains the settings.

    Args:
        n_clusters: K: up to 8 with overlap, and 20 without.
        overlap: Whether a line may be in several clusters.
        gated: Whether features open a gate to each cluster.
        own_slopes: Whether gated clusters have effects of features of their own.
        noise: "normal" or "student".
        intercept: Whether there is one. Without it nothing is centred either.
        scale: Whether features and drugs are standardised for the fit.
        shared: Whether some effects hold in every line, beside the clusters' own.
        covariates: Columns whose effects are not shrunk.
        adjust_tissues: Whether each cancer type has a level of its own.
        weights_by: A text column whose values each lean towards some clusters.
        clusters_by: A text column, such as tissue, whose lines share their clusters.
        prior: "auto", "markers", "blend", "horseshoe" or "laplace".
        prior_scales: One scale for each "feature", or for each "element" of B.
        expected_biomarkers: A guess at the number of markers.
        likely_markers: Features that you suspected before seeing these responses.
        penalty: The MAP's: "group", "lasso" or "elastic_net". docs/map.md explains this and the rest.
        ridge_ratio: The weight of the elastic net's ridge part.
        adaptive: Whether the penalty is weighted by a first fit.
        update: How the EM updates coefficients. Only "exact" gives the MAP.
        weight_update: The same for the patterns' weights: "exact" or "paper".
        prune: A pattern lighter than this is removed.
        tuning: How the penalty is chosen: "heldout" or "componentwise".
        stopping: The EM's rule: "gap" or "paper".
        tolerance: The change below which the EM stops.
        max_iterations: The EM stops, and warns, after so many.
    """

    def fit_map(
        self,
        X: Any,
        Y: Any = None,
        *,
        seed: int | None = 0,
        penalty_strength: Any = None,
        start: Any = None,
        n_starts: int | None = None,
        cores: int | None = None,
        progress: bool = False,
    ) -> Fit:
        """Maximise the penalised likelihood (the paper's equation 11) by EM.

        Args:
            X: Lines x features, or a `Screen` in place of X and Y.
            Y: Lines x drugs, with NaN where a line was not tested.
            seed: The same seed gives the same result. None draws one.
            penalty_strength: Lambda: one number, or one for each cluster. It is tuned by default, and 0 is
                maximum likelihood.
            start: An earlier fit or memberships, in place of random starts.
            n_starts: The number of random starts. By default, until they agree.
            cores: The most cores to use. By default, all.
            progress: Whether to show a progress bar.
        """
        seed, cores = resolve_seed(seed), resolve_cores(cores)
        strengths = layer_strengths(self, penalty_strength)
        if n_starts is not None:
            check_count("n_starts", n_starts)
        screen, scaling, arrays = prepare(self, X, Y)
        with single_threaded_blas(), progress_bar(progress) as report:
            ordering = Ordering.of(arrays, scaling, screen.X.index)
            if start is not None:
                start = start_responsibilities(self, start, screen.X.index).take(ordering.lines, axis=1)
            estimate, optimisation = (find_gated_map if self.gated else find_map)(
                self,
                ordering.apply(arrays),
                np.random.default_rng(seed),
                strengths=strengths,
                start=start,
                n_starts=n_starts,
                cores=cores,
                report=report,
            )
            variables = {name: np.array(values[None, None]) for name, values in estimate.items()}
            ordering.restore(variables, self)
            optimisation = replace(optimisation, penalty=ordering.restore_penalty(optimisation.penalty))
            run = {
                "engine": "em",
                "seed": seed,
                "penalty_strength": None if strengths is None else tuple(strengths[1:].tolist()),
                "n_starts": n_starts,
                "start_given": start is not None,
            }
            return _checked(Fit(assemble(self, screen, scaling, arrays, Drawn(variables), run, optimisation)))

    def sample(
        self,
        X: Any,
        Y: Any = None,
        *,
        seed: int | None = 0,
        engine: Literal["auto", "nuts", "gibbs"] = "auto",
        draws: int | None = None,
        tune: int | None = None,
        chains: int = 4,
        thin: int | None = None,
        rounds: int | None = None,
        target_accept: float = 0.9,
        pymc_model: "pm.Model | None" = None,
        cores: int | None = None,
        progress: bool = False,
        reference: Screen | None = None,
        give_up_above: float = np.inf,
    ) -> Fit:
        """Draw from the posterior, each chain from a start of its own. Ctrl-C returns the draws so far.

        Args:
            X: Lines x features, or a `Screen` in place of X and Y.
            Y: Lines x drugs, with NaN where a line was not tested.
            seed: The same seed gives the same result. None draws one.
            engine: "gibbs" or "nuts". "auto" is Gibbs, which was faster at every size measured.
            draws: Kept in each chain. The default keeps memory bounded.
            tune: Steps before the first draw.
            chains: The number of chains.
            thin: Keep one draw in so many.
            rounds: If the chains fail their checks, Gibbs goes on for up to so many rounds, each three times
                as long as the last. By default up to four, and one if you set `draws`, `tune` or `thin`.
                With gates there are up to five, and each doubles the length of the chains.
            target_accept: The acceptance rate that NUTS tunes its steps to.
            pymc_model: A model from `build` that was extended. It needs NUTS.
            cores: The most cores to use. By default, all.
            progress: Whether to show a progress bar.
            reference: A screen of many drugs with the same features, from which a compound that was tested on
                few lines borrows (docs/new-compound.md).
            give_up_above: No further round is run if R-hat is above this.
        """
        check_choice("engine", engine, ("auto", "nuts", "gibbs"))
        check_share("target_accept", target_accept)
        if not (isinstance(give_up_above, Real) and give_up_above > 1):
            raise InputError(f"give_up_above is an R-hat, so a number above 1, not {give_up_above!r}.")
        if pymc_model is not None and engine == "gibbs":
            raise InputError(
                "The Gibbs engine knows only the built-in model. Use engine='nuts' with pymc_model."
            )
        engine = "nuts" if engine == "nuts" or pymc_model is not None else "gibbs"
        seed, cores = resolve_seed(seed), resolve_cores(cores)
        if reference is not None:
            if pymc_model is not None:
                raise InputError("An extended model cannot borrow. Give pymc_model or reference, not both.")
            usual: dict[str, Any] = {"seed": seed, "chains": chains, "cores": cores, "progress": progress}
            usual |= {"draws": draws, "tune": tune, "thin": thin, "rounds": rounds}
            own = partial(self.sample, engine=engine, target_accept=target_accept, **usual)
            return _checked(
                sample_with_reference(self, X, Y, reference, own, partial(FMMR().sample, **usual))
            )
        screen, scaling, arrays = prepare(self, X, Y)
        plan = Plan.of(self, arrays, engine, draws=draws, tune=tune, chains=chains, thin=thin, rounds=rounds)
        check_memory(plan.peak_bytes, plan.remedy)
        with single_threaded_blas(), progress_bar(progress) as report:
            if engine == "gibbs":
                from bayes_fmmr.fitting.sampling import sample_in_rounds

                return _checked(
                    sample_in_rounds(
                        self, (screen, scaling, arrays), plan, seed, cores, report, give_up_above
                    )
                )
            from bayes_fmmr.inference.nuts import sample_nuts

            graph, rng = self.build(screen) if pymc_model is None else pymc_model, np.random.default_rng(seed)
            drawn = sample_nuts(self, arrays, graph, plan, target_accept, rng, cores, report)
            report("Summarising", None)
            run: dict[str, Any] = {"engine": engine, "seed": seed, **plan.arguments()}
            run |= {"target_accept": target_accept, "extended": pymc_model is not None}
            run["interrupted"] = drawn.interrupted
            return _checked(Fit(assemble(self, screen, scaling, arrays, drawn, run)))

    def build(self, X: Any, Y: Any = None, *, penalty: Any = None) -> "pm.Model":
        """The PyMC model, with named dimensions, to inspect or extend.

        Args:
            X: Lines x features, or a `Screen` in place of X and Y.
            Y: Lines x drugs, with NaN where a line was not tested.
            penalty: A strength or a MAP fit. The priors are then the penalty of equation 11, and the log
                density without Jacobians is what `fit_map` maximises.
        """
        from bayes_fmmr.model.graph import build_model

        screen, scaling, arrays = prepare(self, X, Y)
        if isinstance(penalty, Fit):
            if penalty.optimisation is None:
                raise InputError("A posterior has no penalty. Give a MAP fit or a strength.")
            penalty = penalty.optimisation.penalty
        elif (strengths := layer_strengths(self, penalty)) is not None and self.gated:
            penalty = gated_penalty(self, arrays, strengths)
        elif strengths is not None:
            penalty = fixed_penalty(Problem.of(self, arrays.screened()), strengths)
        return build_model(self, scaling, arrays, screen.Y, penalty)

    def from_draws(self, idata: Any, X: Any, Y: Any = None) -> Fit:
        """Make a fit of what `pm.sample` drew from `build(X, Y)`. The draws are copied and relabelled.

        Args:
            idata: What `pm.sample` returned.
            X: Lines x features, or a `Screen` in place of X and Y.
            Y: Lines x drugs, with NaN where a line was not tested.
        """
        screen, scaling, arrays = prepare(self, X, Y)
        drawn = read_draws(idata, self, arrays)
        return _checked(
            Fit(assemble(self, screen, scaling, arrays, drawn, {"engine": "external", "seed": None}))
        )


def _checked(fit: Fit) -> Fit:
    if not fit.diagnostics().ok:
        warnings.warn("\n".join(fit.diagnostics().messages), FitWarning, stacklevel=3)
    return fit
