"""The steps of an analysis: group the drugs, fit each group, and write the answers."""

import inspect
import warnings
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from bayes_fmmr.analysis.folder import Folder
from bayes_fmmr.analysis.group_fit import Summary
from bayes_fmmr.analysis.grouping import Similarity, find_groups
from bayes_fmmr.analysis.groups import Groups, free_name, given_groups
from bayes_fmmr.analysis.imputation import impute_responses
from bayes_fmmr.analysis.inputs import keep_tested
from bayes_fmmr.analysis.mechanisms import find_mechanisms, response_similarity
from bayes_fmmr.analysis.result import Analysis
from bayes_fmmr.analysis.similarity import MOST_PAIRED
from bayes_fmmr.analysis.study import Study
from bayes_fmmr.analysis.tasks import Features, Recipe, Task
from bayes_fmmr.analysis.workers import Runner, open_workers
from bayes_fmmr.data.account import Account, count, listing, suggestion
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import FitWarning, InputError
from bayes_fmmr.fitting.arguments import MAX_DRUGS, resolve_seed
from bayes_fmmr.fitting.fmmr import FMMR
from bayes_fmmr.fitting.validation import Method, usual_method
from bayes_fmmr.model.specification import check_choice, check_count
from bayes_fmmr.selection import _candidates
from bayes_fmmr.system.compiled import resolve_cores, single_threaded_blas
from bayes_fmmr.system.files import PathLike
from bayes_fmmr.system.progress import progress_bar

_CLUSTERS_FOR_GROUPING = 3  # one drug alone seldom supports more
_Grouped = tuple[dict[str, Summary], Similarity, dict[str, Groups]]  # the last by family


def analyze(
    screen: Screen,
    out: PathLike | None = None,
    *,
    model: FMMR | None = None,
    method: Method | None = None,
    ks: Iterable[int] | None = None,
    groups: Any = None,
    group_by: Literal["auto", "responses", "fits"] = "auto",
    min_tested: float = 0.5,
    impute: bool = False,
    max_group_size: int = 12,
    fit_arguments: Mapping[str, Any] | None = None,
    seed: int | None = 0,
    cores: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Analysis:
    """Analyse a whole screen: cancer types' biomarkers, alternatives to resisted drugs, combinations.

    Args:
        screen: From `read_screen`.
        out: A folder for the tables, the report and each finished fit. A second call reuses the fits whose
            data and settings are the same, so a killed run resumes. Without it nothing is kept.
        model: Without one, each group gets gated clusters if it has any, or else the paper's or those of
            whole cancer types if its residuals hint at them. A MAP then has three clusters.
        method: "posterior", or "map", which makes no sure call and is the default of the paper's models.
        ks: Numbers of clusters for each group to choose from, in place of the model's.
        groups: Your own: lists of drugs, a dict of them, or a table or CSV file of drug and group.
        group_by: How groups are found: by the "responses", less what most drugs share, or by "fits" of each
            drug alone, as in the paper. "auto" is "fits" for the paper's models, such as paper-screen.
        min_tested: Lines tested with a smaller share of the drugs are dropped.
        impute: Fill the gaps by random forests, as the paper does, rather than marginalise them.
        max_group_size: Larger groups that are found are split.
        fit_arguments: For the groups' `fit_map` or `sample`, such as `{"draws": 500}`.
        seed: The same seed gives the same result. None draws one.
        cores: The most cores to use. By default, all.
        scheduler: The address of a Dask scheduler, whose workers then make the fits in place of `cores`.
        progress: Whether to show a progress bar.
    """
    if not isinstance(screen, Screen):
        raise InputError(
            f"analyze takes a Screen, not {type(screen).__name__}. Make one with "
            "bf.read_screen(responses, features), from files or DataFrames."
        )
    given_model = FMMR.from_toml("recommended") if model is None else model
    method = usual_method(given_model, method)
    chosen_by_data = method == "posterior" and given_model.chooses_gates
    if model is None and method == "map":
        given_model = given_model.replace(n_clusters=_CLUSTERS_FOR_GROUPING)
    model = given_model
    recipe = _recipe(model, method, ks, fit_arguments, resolve_seed(seed))
    recipe = replace(recipe, chosen_by_data=chosen_by_data)
    check_choice("group_by", group_by, ("auto", "responses", "fits"))
    if group_by == "auto":
        group_by = "fits" if model.weight_update == "paper" else "responses"
    check_count("max_group_size", max_group_size)
    if max_group_size > MAX_DRUGS:
        raise InputError(
            f"max_group_size={max_group_size} is above the limit of {MAX_DRUGS} for a joint fit."
        )
    cores, account = resolve_cores(cores), Account(list(screen.account))
    if isinstance(groups, str | Path) and out is not None and _same(groups, Path(out, "groups.csv")):
        raise InputError(f"The results would replace {groups}. Copy it to another name, and give that.")
    given = None if groups is None else given_groups(groups, screen, account)
    screen, folder = _prepared(screen, recipe, min_tested, account), Folder(out)
    settings = {
        "method": method,
        "ks": recipe.ks,
        "clusters": "chosen by the data" if chosen_by_data or ks is not None else "the model's",
        "groups": "found" if given is None else "given",
        **({"group_by": group_by} if given is None else {}),
        "min_tested": min_tested,
        "impute": bool(impute),
        "max_group_size": max_group_size,
        **recipe.arguments,
        "seed": recipe.seed,
        "version": recipe.version,
    }
    with ExitStack() as stack:
        stack.enter_context(folder.held())
        stack.enter_context(single_threaded_blas())
        complete = _imputed(screen, recipe.seed, folder.fits, account, progress) if impute else screen
        features = Features.of(complete)
        workers = stack.enter_context(open_workers(features, cores, scheduler))
        steps = _Steps(complete, recipe, Runner(features, folder.fits, workers, progress))
        alike = response_similarity(
            screen.Y, account if settings.get("group_by") == "responses" else Account()
        )
        if given is not None:  # each is a family of its own
            fitted, similarity, families = steps.take({name: {name: given[name]} for name in given}, alike)
        elif group_by == "responses":
            fitted, similarity, families = steps.take(
                find_mechanisms(alike, screen.Y, max_group_size, account), alike
            )
        else:
            fitted, similarity, families = steps.find(alike, max_group_size, account)
        analysis = Analysis(
            Study(screen, fitted),
            similarity,
            {drug: name for name, each in families.items() for drugs in each.values() for drug in drugs},
            folder,
            model=model,
            settings=settings,
            account=tuple(account.sentences),
            failures=pd.DataFrame(steps.failures, columns=["drug", "step", "reason"]),
            n_fitted=steps.runner.n_fitted,
        )
        if folder.kept:
            from bayes_fmmr.analysis.saved import write_all  # not above: workers need no matplotlib

            write_all(analysis, progress)
    if steps.failures:
        drugs = listing(analysis.failures["drug"].unique())
        message = f"Some fits failed ({drugs}). The first: {steps.failures[0][2]} `failures` has them all."
        warnings.warn(message, FitWarning, stacklevel=2)
    return analysis


@dataclass
class _Steps:
    screen: Screen
    recipe: Recipe
    runner: Runner
    failures: list[tuple[Any, str, str]] = field(default_factory=list)

    def find(self, alike: pd.DataFrame, max_group_size: int, account: Account) -> _Grouped:
        """The paper's procedure, which compares fits of single drugs."""
        similarity = Similarity.of(self._fit_drugs(), alike)
        n_lines = float(self.screen.Y[similarity.memberships.index].count().median())
        families = find_groups(similarity, n_lines, max_group_size, account)
        return self._fit_groups(families), similarity, families

    def take(self, families: dict[str, Groups], alike: pd.DataFrame) -> _Grouped:
        fitted = self._fit_groups(families)
        by_drug = {drug: summary for summary in fitted.values() for drug in summary.drugs}
        return fitted, Similarity.of(by_drug, alike, len(by_drug) <= MOST_PAIRED), families

    def _fit_drugs(self) -> dict[Any, Summary]:
        alone = {drug: [drug] for drug in sorted(self.screen.Y.columns, key=str)}
        model, ks = self.recipe.model, self.recipe.ks
        if ks is not None or self.recipe.chosen_by_data:
            model = model.replace(n_clusters=min(max(ks or [_CLUSTERS_FOR_GROUPING]), _CLUSTERS_FOR_GROUPING))
        return self._some(self._fit("Fitting each drug", alone, Recipe(model, self.recipe.seed)))

    def _fit_groups(self, families: dict[str, Groups]) -> dict[str, Summary]:
        """The drugs of a group that fails are fitted one by one, so that one does not cost the others."""
        groups = {name: drugs for family in families.values() for name, drugs in family.items()}
        found = self._fit("Fitting each group", groups, self.recipe)
        again: Groups = {}
        for name, drugs in groups.items():
            for drug in drugs if name not in found and len(drugs) > 1 else ():
                again[free_name(f"{name} {drug}", groups | again)] = [drug]
        return self._some(found | self._fit("Fitting failed groups' drugs", again, self.recipe))

    def _fit(self, stage: str, groups: Groups, recipe: Recipe) -> dict[Any, Summary]:
        tasks = [Task.of(self.screen, drugs, recipe) for drugs in groups.values()]
        results = self.runner.run(stage, tasks)
        for (name, drugs), result in zip(groups.items(), results, strict=True):
            if isinstance(result, str):
                step = "alone" if len(drugs) == 1 else f"in group {name}"
                self.failures += [(drug, step, result) for drug in drugs]
        return {name: each for name, each in zip(groups, results, strict=True) if isinstance(each, Summary)}

    def _some(self, found: dict[Any, Summary]) -> dict[Any, Summary]:
        if not found:
            drug, _, reason = self.failures[-1]
            raise InputError(f"No drug could be fitted. For {drug}: {reason}")
        return found


def _recipe(model: FMMR, method: Method, ks: Any, arguments: Mapping[str, Any] | None, seed: int) -> Recipe:
    """Checked now, rather than by every worker after the single drugs have been fitted."""
    if not isinstance(arguments, Mapping | None):
        raise InputError(f"fit_arguments must be a dict, such as {{'draws': 500}}, not {arguments!r}.")
    arguments = dict(arguments or {})
    known = set(inspect.signature(model.fit_map if method == "map" else model.sample).parameters)
    known -= {
        "X",
        "Y",
        "seed",
        "cores",
        "progress",
        "start",
        "pymc_model",
        "design",
        "random_seed",
        "progressbar",
    }
    for name in arguments.keys() - known:
        raise InputError(
            f"With method={method!r}, fit_arguments cannot set {name!r}. {suggestion(name, sorted(known))}"
        )
    return Recipe(model, seed, method, None if ks is None else tuple(_candidates(model, ks)), arguments)


def _same(one: PathLike, other: PathLike) -> bool:
    return Path(one).expanduser().resolve() == Path(other).expanduser().resolve()


def _prepared(screen: Screen, recipe: Recipe, min_tested: float, account: Account) -> Screen:
    screen = keep_tested(screen, min_tested, account)
    if screen.tissues is None and screen.nouns.line == "line":  # a cohort is mostly of one disease
        account.note(
            "The screen has no cancer types, so a feature that is common in a sensitive type can pass for a "
            "marker. Give tissues= to read_screen to adjust for them, and to have answers for each."
        )
    if not recipe.chosen_by_data and max(recipe.ks or [recipe.model.n_clusters]) == 1:
        account.note(
            "With one cluster there are no overlaps, so the paper's search for combinations cannot run."
        )
    return replace(screen, account=account.close())


def _imputed(screen: Screen, seed: int, folder: Path, account: Account, progress: bool) -> Screen:
    if not (gaps := screen.Y.isna().to_numpy().sum()):
        return screen
    with progress_bar(progress) as report:
        report("Imputing", None)
        complete = impute_responses(screen.Y, seed, folder)
    account.note(
        f"Imputed {count(gaps, 'response')} by random forests on the other drugs. "
        "The fits take them as measured, so their intervals are too narrow."
    )
    return replace(screen, Y=complete, account=tuple(account.sentences))
