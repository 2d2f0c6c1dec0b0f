"""The model as users meet it: a specification that can be built, optimised and sampled."""

import warnings
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from bayes_fmmr.data.screen import Screen, as_screen
from bayes_fmmr.errors import FitWarning, InputError
from bayes_fmmr.fitting.arguments import (
    check_memory,
    check_support,
    layer_strengths,
    resolve_seed,
    start_responsibilities,
)
from bayes_fmmr.fitting.design import Design, Task
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.fitting.optimising import optimise
from bayes_fmmr.fitting.reference import sample_with_reference
from bayes_fmmr.fitting.sampling import (
    choose_engine,
    describe_gates,
    sample_by_nuts,
    sample_in_rounds,
    with_choice,
    with_chosen_gates,
)
from bayes_fmmr.inference.em.penalties import fixed_penalty
from bayes_fmmr.inference.em.solver import Problem
from bayes_fmmr.inference.plan import Plan
from bayes_fmmr.model.outputs import read_draws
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
        n_clusters: K: up to 8 with overlap, and 20 without. With "auto", `sample` chooses gated clusters, and
            anything else takes one regression.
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
        seed = resolve_seed(seed)
        cores = resolve_cores(cores)
        strengths = layer_strengths(self, penalty_strength)
        if n_starts is not None:
            check_count("n_starts", n_starts)
        model = self._resolved()
        task = self._task(X, Y)
        if start is not None:
            start = start_responsibilities(model, start, task.prepared[0].X.index)
        with single_threaded_blas(), progress_bar(progress) as report:
            return _checked(optimise(model, task, seed, strengths, start, n_starts, cores, report))

    def sample(
        self,
        X: Any,
        Y: Any = None,
        *,
        seed: int | None = 0,
        engine: Literal["auto", "ep", "gibbs", "nuts"] = "auto",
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
        design: Design | None = None,
        random_seed: int | None = None,
        progressbar: bool = False,
    ) -> Fit:
        """Draw from the posterior. `FMMR()` first chooses its gated clusters.

        Args:
            X: Lines x features, or a `Screen` in place of X and Y.
            Y: Lines x drugs, with NaN where a line was not tested.
            seed: The same seed gives the same result. None draws one.
            engine: "ep" is quick and approximate, and "gibbs" and "nuts" give exact draws. "auto" is "ep" for
                one regression and for gated clusters, and otherwise "gibbs".
            draws: Kept in each chain. The default keeps memory bounded.
            tune: Steps before the first draw of an exact engine.
            chains: The number of chains.
            thin: Keep one draw in so many.
            rounds: If the chains fail their checks, they go on for up to so many rounds, each longer than the
                last. By default three to five, and one if you set `draws`, `tune` or `thin`.
            target_accept: The acceptance rate that NUTS tunes its steps to.
            pymc_model: A model from `build` that was extended. Anything but deterministics needs NUTS.
            cores: The most cores to use. By default, all.
            progress: Whether to show a progress bar.
            reference: A screen of many drugs with the same features, from which a compound that was tested on
                few lines borrows (docs/new-compound.md).
            give_up_above: No further round is run if R-hat is above this.
            design: The work on the features that `analyze` shares among its groups of drugs.
            random_seed: `seed`, as PyMC spells it.
            progressbar: `progress`, as PyMC spells it.
        """
        check_choice("engine", engine, ("auto", "ep", "gibbs", "nuts"))
        check_share("target_accept", target_accept)
        if not (isinstance(give_up_above, Real) and give_up_above > 1):
            raise InputError(f"give_up_above is an R-hat, so a number above 1, not {give_up_above!r}.")
        seed = resolve_seed(seed if random_seed is None else random_seed)
        cores = resolve_cores(cores)
        progress = progress or progressbar
        model = self._resolved()
        lengths: dict[str, Any] = {
            "draws": draws,
            "tune": tune,
            "chains": chains,
            "thin": thin,
            "rounds": rounds,
        }
        if reference is not None:
            if pymc_model is not None:
                raise InputError("An extended model cannot borrow. Give pymc_model or reference, not both.")
            usual = lengths | {"seed": seed, "cores": cores, "progress": progress}
            own = partial(model.sample, engine=engine, target_accept=target_accept, **usual)
            return _checked(
                sample_with_reference(model, X, Y, reference, own, partial(FMMR(1).sample, **usual))
            )
        task = self._task(X, Y, design)
        arrays = task.prepared[2]
        engine = choose_engine(model, engine if pymc_model is None else _engine_for(pymc_model, task, engine))
        plan = Plan.of(model, arrays, engine, **lengths)
        check_memory(plan.peak_bytes, plan.remedy)
        run: dict[str, Any] = {"engine": engine, "seed": seed}
        choice = None
        with single_threaded_blas(), progress_bar(progress) as report:
            if self.chooses_gates and pymc_model is None:
                report("Looking for gated clusters", None)
                model, choice = with_chosen_gates(model, task)
                plan = Plan.of(model, arrays, engine, **lengths)
                check_memory(plan.peak_bytes, plan.remedy)
            if engine == "nuts":
                graph = model._built(task) if pymc_model is None else pymc_model
                fit = sample_by_nuts(
                    model, task, graph, plan, run | {"target_accept": target_accept}, cores, report
                )
                fit.record.run["extended"] = pymc_model is not None
            else:
                fit = sample_in_rounds(model, task, plan, run, cores, report, give_up_above, pymc_model)
        return _checked(
            fit if choice is None else with_choice(fit, choice, "gates", describe_gates(model.n_gates))
        )

    def build(self, X: Any, Y: Any = None, *, penalty: Any = None) -> "pm.Model":
        """The PyMC model, with named dimensions, to inspect or extend.

        Args:
            X: Lines x features, or a `Screen` in place of X and Y.
            Y: Lines x drugs, with NaN where a line was not tested.
            penalty: A strength or a MAP fit. The priors are then the penalty of equation 11, and the log
                density without Jacobians is what `fit_map` maximises.
        """
        task = self._task(X, Y)
        if penalty is not None and self.gated:
            raise InputError("Gated clusters have no penalty. Leave it out.")
        if isinstance(penalty, Fit):
            if penalty.optimisation is None:
                raise InputError("A posterior has no penalty. Give a MAP fit or a strength.")
            penalty = penalty.optimisation.penalty
        elif (strengths := layer_strengths(self, penalty)) is not None:
            penalty = fixed_penalty(Problem.of(self, task.prepared[2].screened()), strengths)
        return self._resolved()._built(task, penalty)

    def from_draws(self, idata: Any, X: Any, Y: Any = None) -> Fit:
        """Make a fit of what `pm.sample` drew from `build(X, Y)`. The draws are copied and relabelled.

        Args:
            idata: What `pm.sample` returned.
            X: Lines x features, or a `Screen` in place of X and Y.
            Y: Lines x drugs, with NaN where a line was not tested.
        """
        model = self._resolved()
        task = self._task(X, Y)
        screen, scaling, arrays = task.prepared
        drawn, run = read_draws(idata, model, arrays), {"engine": "external", "seed": None}
        return _checked(Fit(assemble(model, screen, scaling, task.for_pymc(model), drawn, run)))

    def _resolved(self) -> Self:
        """With one cluster in place of "auto"."""
        return self.replace(n_clusters=self.n_clusters)

    def _task(self, X: Any, Y: Any, design: Design | None = None) -> Task:
        screen = as_screen(X, Y)
        check_support(self, screen)
        return Design.of(self, screen, design).for_drugs(self._resolved(), screen)

    def _built(self, task: Task, penalty: Any = None) -> "pm.Model":
        from bayes_fmmr.model.graph import build_model

        screen, scaling, arrays = task.prepared
        with single_threaded_blas():
            return build_model(
                self, scaling, task.for_pymc(self) if penalty is None else arrays, screen.Y, penalty
            )


def _engine_for(pymc_model: "pm.Model", task: Task, wanted: str) -> str:
    """Deterministics can be worked out from any engine's draws. Any other extension needs NUTS."""
    from bayes_fmmr.inference.nuts import adds_only_deterministics

    if adds_only_deterministics(pymc_model, task.spec, task.prepared[2]):
        return wanted
    if wanted not in ("auto", "nuts"):
        raise InputError(
            f"engine={wanted!r} knows only the built-in model. Use engine='nuts' with pymc_model."
        )
    return "nuts"


def _checked(fit: Fit) -> Fit:
    if not fit.diagnostics().ok:
        warnings.warn("\n".join(fit.diagnostics().messages), FitWarning, stacklevel=3)
    return fit
