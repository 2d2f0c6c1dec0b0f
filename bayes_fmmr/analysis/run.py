"""The steps of an analysis: group the drugs, fit each group, and write the answers."""

import inspect
import warnings
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from bayes_fmmr.analysis.folder import Folder
from bayes_fmmr.analysis.group_fit import Summary, summarise
from bayes_fmmr.analysis.groups import Groups, free_name, given_groups
from bayes_fmmr.analysis.inputs import impute_responses, keep_tested
from bayes_fmmr.analysis.mechanisms import find_mechanisms, response_similarity
from bayes_fmmr.analysis.result import Analysis
from bayes_fmmr.analysis.saved import write_analysis
from bayes_fmmr.analysis.similarity import MOST_PAIRED, Similarity, find_groups
from bayes_fmmr.analysis.tasks import Recipe
from bayes_fmmr.analysis.workers import run_tasks
from bayes_fmmr.data.account import Account, count, listing, suggestion
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import FitWarning, InputError, InputWarning
from bayes_fmmr.fitting.arguments import MAX_DRUGS, resolve_seed
from bayes_fmmr.fitting.fit import load
from bayes_fmmr.fitting.fmmr import FMMR
from bayes_fmmr.fitting.validation import Method, usual_method
from bayes_fmmr.model.specification import check_choice, check_count
from bayes_fmmr.selection import _candidates
from bayes_fmmr.system.compiled import resolve_cores, single_threaded_blas
from bayes_fmmr.system.files import PathLike, write_or_rescue
from bayes_fmmr.system.progress import progress_bar

_CLUSTERS_FOR_GROUPING = 3  # one drug alone seldom supports more
_SET_BY_ANALYZE = "X Y seed cores progress start pymc_model design random_seed progressbar"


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
    is_default = model is None
    model = FMMR.from_toml("recommended") if model is None else model
    method = usual_method(model, method)
    chosen_by_data = method == "posterior" and model.chooses_gates
    if is_default and method == "map":
        model = model.replace(n_clusters=_CLUSTERS_FOR_GROUPING)
    arguments = _checked_arguments(model, method, fit_arguments)
    ks = None if ks is None else tuple(_candidates(model, ks))
    check_choice("group_by", group_by, ("auto", "responses", "fits"))
    if group_by == "auto":
        group_by = "fits" if model.weight_update == "paper" else "responses"
    check_count("max_group_size", max_group_size)
    if max_group_size > MAX_DRUGS:
        raise InputError(f"max_group_size={max_group_size} is above the limit of {MAX_DRUGS} for a fit.")
    folder = Folder(out)
    if isinstance(groups, str | Path) and Path(groups).expanduser().resolve() == folder.path / "groups.csv":
        raise InputError(f"The results would replace {groups}. Copy it to another name, and give that.")
    account = Account(list(screen.account))
    given = None if groups is None else given_groups(groups, screen, account)
    has_clusters = chosen_by_data or max(ks or [model.n_clusters]) > 1
    screen = _prepared(screen, min_tested, has_clusters, account)
    recipe = Recipe(screen, model, resolve_seed(seed), method, ks, arguments, chosen_by_data)
    runner = _Runner(folder.fits, resolve_cores(cores), scheduler, progress)
    settings = {
        "method": method,
        "ks": ks,
        "clusters": "chosen by the data" if chosen_by_data or ks is not None else "the model's",
        **({"groups": "found", "group_by": group_by} if given is None else {"groups": "given"}),
        "min_tested": min_tested,
        "impute": bool(impute),
        "max_group_size": max_group_size,
        **arguments,
        "seed": recipe.seed,
        "version": recipe.version,
    }
    with folder.held(), single_threaded_blas():
        if impute:
            recipe = replace(recipe, screen=_imputed(screen, recipe.seed, folder.fits, account, progress))
        by_responses = given is None and group_by == "responses"
        alike = response_similarity(screen.Y, account if by_responses else Account())
        similarity = None
        if given is not None:
            families = {name: {name: drugs} for name, drugs in given.items()}
        elif by_responses:
            families = find_mechanisms(alike, screen.Y, max_group_size, account)
        else:
            similarity = Similarity.of(runner.fit_drugs(recipe), alike, compare_fits=True)
            n_lines = float(recipe.screen.Y[similarity.memberships.index].count().median())
            families = find_groups(similarity, n_lines, max_group_size, account)
        groups = {name: drugs for family in families.values() for name, drugs in family.items()}
        summaries = runner.fit_groups(recipe, groups)
        by_drug = {drug: summary for summary in summaries.values() for drug in summary.drugs}
        analysis = Analysis(
            _screen=screen,
            _folder=folder,
            _files={name: summary.file_name for name, summary in summaries.items()},
            _group_of={drug: name for name, summary in summaries.items() for drug in summary.drugs},
            _family_of={drug: n for n, each in families.items() for drugs in each.values() for drug in drugs},
            _similarity=similarity or Similarity.of(by_drug, alike, len(by_drug) <= MOST_PAIRED),
            _summaries=summaries,
            model=model,
            settings=settings,
            account=tuple(account.sentences),
            failures=pd.DataFrame(runner.failures, columns=["drug", "step", "reason"]),
            n_fitted=runner.n_fitted,
        )
        if folder.kept:
            write_analysis(analysis, progress)
    if runner.failures:
        drugs = listing(analysis.failures["drug"].unique())
        message = f"Some fits failed ({drugs}). The first: {runner.failures[0][2]} `failures` has them all."
        warnings.warn(message, FitWarning, stacklevel=2)
    return analysis


@dataclass
class _Runner:
    """Makes the fits that `folder` lacks, and saves each as it finishes."""

    folder: Path
    cores: int
    scheduler: str | None
    progress: bool
    n_fitted: int = 0
    failures: list[tuple[Any, str, str]] = field(default_factory=list)

    def fit_drugs(self, recipe: Recipe) -> dict[Any, Summary]:
        """Each drug's MAP alone, which the paper groups them by."""
        model = recipe.model
        if recipe.ks is not None or recipe.chosen_by_data:
            most = max(recipe.ks or [_CLUSTERS_FOR_GROUPING])
            model = model.replace(n_clusters=min(most, _CLUSTERS_FOR_GROUPING))
        alone = {drug: [drug] for drug in sorted(recipe.screen.Y.columns, key=str)}
        return self._some(self._fit("Fitting each drug", Recipe(recipe.screen, model, recipe.seed), alone))

    def fit_groups(self, recipe: Recipe, groups: Groups) -> dict[str, Summary]:
        """The drugs of a group that fails are fitted one by one, so that one does not cost the others."""
        found = self._fit("Fitting each group", recipe, groups)
        again: Groups = {}
        for name, drugs in groups.items():
            for drug in drugs if name not in found and len(drugs) > 1 else ():
                again[free_name(f"{name} {drug}", groups | again)] = [drug]
        return self._some(found | self._fit("Fitting failed groups' drugs", recipe, again))

    def _some(self, found: dict[Any, Summary]) -> dict[Any, Summary]:
        if not found:
            drug, _, reason = self.failures[-1]
            raise InputError(f"No drug could be fitted. For {drug}: {reason}")
        return found

    def _fit(self, stage: str, recipe: Recipe, groups: Groups) -> dict[Any, Summary]:
        """The summaries of the groups that do not fail."""
        ordered = [sorted(drugs, key=str) for drugs in groups.values()]
        tasks = {recipe.file_name(drugs): drugs for drugs in ordered}
        outcomes = self._saved(stage, recipe.screen, list(tasks))
        by_size = sorted(tasks, key=lambda file: -len(tasks[file]))
        outcomes |= self._made(stage, recipe, {file: tasks[file] for file in by_size if file not in outcomes})
        found = {}
        for (name, drugs), file in zip(groups.items(), tasks, strict=True):
            if isinstance(outcome := outcomes[file], Summary):
                found[name] = outcome
            else:
                step = "alone" if len(drugs) == 1 else f"in group {name}"
                self.failures += [(drug, step, outcome) for drug in drugs]
        return found

    def _saved(self, stage: str, screen: Screen, files: list[str]) -> dict[str, Summary | str]:
        found: dict[str, Summary | str] = {}
        with progress_bar(self.progress) as report:
            for file in (file for file in files if (self.folder / file).is_file()):
                report(f"{stage}: reading saved fits", len(found) / len(files))
                try:
                    found[file] = summarise(load(self.folder / file), screen, file)
                except InputError as error:
                    warnings.warn(f"{error} It is being fitted again.", InputWarning, stacklevel=2)
        return found

    def _made(self, stage: str, recipe: Recipe, tasks: Groups) -> dict[str, Summary | str]:
        """Each task's summary, or why it failed."""
        found: dict[str, Summary | str] = {}
        n_drugs, n_finished = sum(map(len, tasks.values())), 0
        finishing = run_tasks(recipe, tasks, self.cores, self.scheduler)
        with progress_bar(self.progress) as report, closing(finishing):
            report(f"{stage}: 0 of {len(tasks)}", 0.0)
            for file, outcome in finishing:
                found[file] = outcome if isinstance(outcome, str) else self._kept(*outcome)
                n_finished += len(tasks[file])
                report(f"{stage}: {len(found)} of {len(tasks)}", n_finished / n_drugs)
        return found

    def _kept(self, content: bytes, summary: Summary) -> Summary:
        try:
            write_or_rescue(content, self.folder / summary.file_name)
        except OSError as error:
            advice = f"The other fits are in {self.folder}. Run the same again to go on."
            raise OSError(f"{error} {advice}") from error
        self.n_fitted += 1
        return summary


def _checked_arguments(model: FMMR, method: Method, arguments: Mapping[str, Any] | None) -> dict[str, Any]:
    """Checked now, rather than by every worker after the single drugs have been fitted."""
    if not isinstance(arguments, Mapping | None):
        raise InputError(f"fit_arguments must be a dict, such as {{'draws': 500}}, not {arguments!r}.")
    parameters = inspect.signature(model.fit_map if method == "map" else model.sample).parameters
    known = sorted(parameters.keys() - _SET_BY_ANALYZE.split())
    for name in set(arguments or ()).difference(known):
        raise InputError(
            f"With method={method!r}, fit_arguments cannot set {name!r}. {suggestion(name, known)}"
        )
    return dict(arguments or {})


def _prepared(screen: Screen, min_tested: float, has_clusters: bool, account: Account) -> Screen:
    screen = keep_tested(screen, min_tested, account)
    if screen.tissues is None and screen.nouns.line == "line":  # a cohort is mostly of one disease
        account.note(
            "The screen has no cancer types, so a feature that is common in a sensitive type can pass for a "
            "marker. Give tissues= to read_screen to adjust for them, and to have answers for each."
        )
    if not has_clusters:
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
