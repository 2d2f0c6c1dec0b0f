"""K-fold validation by cell line, against each drug's mean, the elastic net and kernel ridge regression."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_fmmr.data.scaling import held_out_units, sample_group_codes
from bayes_fmmr.data.screen import Screen, as_screen
from bayes_fmmr.errors import FitWarning, InputError, InputWarning
from bayes_fmmr.fitting.arguments import resolve_seed
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.fitting.fmmr import FMMR
from bayes_fmmr.fitting.peers import ElasticNetBaseline, KernelRidgeBaseline, MeanBaseline
from bayes_fmmr.model.specification import check_choice, check_count
from bayes_fmmr.statistics.censored import as_recorded
from bayes_fmmr.system.compiled import single_threaded_blas
from bayes_fmmr.system.progress import Report, progress_bar

Method = Literal["map", "posterior"]
Fitter = Callable[[Any, Any], Any]  # returns something with `predict` and `log_density`


@dataclass(frozen=True)
class HeldOut:
    """What fits say of the lines that they did not see. NaN for lines without a response."""

    predictions: np.ndarray  # (line, drug), from features alone
    log_density: np.ndarray  # (line,)
    r2: np.ndarray  # (drug,) against the mean of the training lines
    n_doubtful: int  # folds whose fit did not pass its diagnostics
    errors: np.ndarray  # (line, drug) of the responses as they were recorded, with any limits


@dataclass(frozen=True, repr=False)
class Validation:
    """The columns of the tables are "model", "elastic_net", "mean" and "kernel_ridge"."""

    r2: pd.DataFrame  # drugs x methods: held-out R² against the mean of the training lines
    log_density: pd.DataFrame  # lines x methods; the baselines have normal residuals of full covariance
    predictions: pd.DataFrame  # lines x drugs, by the model from features alone
    folds: pd.Series
    # The model less each baseline: r2, log_density, and their standard errors r2_se and log_density_se.
    differences: pd.DataFrame = field(default_factory=pd.DataFrame)

    def summary(self) -> pd.DataFrame:
        return pd.DataFrame({"mean R²": self.r2.mean(), "log density per line": self.log_density.mean()})

    def __repr__(self) -> str:
        return (
            f"Held-out R² in {self.folds.nunique()} folds\n{self.r2.round(3)}\n\n{self.summary().round(3)}"
            f"\n\nThe model less each baseline, with standard errors\n{self.differences.round(3)}"
        )


def cross_validate(
    model: FMMR,
    X: Any,
    Y: Any = None,
    *,
    method: Method | None = None,
    folds: Any = 5,
    seed: int | None = 0,
    progress: bool = False,
    **arguments: Any,
) -> Validation:
    """Fit without each fold of lines and score on it. Scaling and tuning are redone inside each fold.

    Args:
        model: The model to score.
        X: Lines x features, or a `Screen` in place of X and Y.
        Y: Lines x drugs, with NaN where a line was not tested.
        method: "posterior" for `sample`, or "map" for `fit_map`, which is the default of the paper's models.
        folds: A number of folds, or a fold label for each line.
        seed: The same seed gives the same result. None draws one.
        progress: Whether to show a progress bar.
        **arguments: For `fit_map` or `sample`.
    """
    screen = as_screen(X, Y)
    seed = resolve_seed(seed)
    fold_of_line = assign_folds(screen, folds, seed)
    fitters: dict[str, Fitter] = {
        "model": fitter(model, usual_method(model, method), seed=seed, **arguments),
        "elastic_net": ElasticNetBaseline,
        "mean": MeanBaseline,
        "kernel_ridge": KernelRidgeBaseline,
    }
    with progress_bar(progress) as report:
        results = {name: hold_out(fit, screen, fold_of_line, report) for name, fit in fitters.items()}
    if doubtful := results["model"].n_doubtful:
        message = f"The fits of {doubtful} folds did not pass their diagnostics. Fit all lines to see why."
        warnings.warn(message, FitWarning, stacklevel=2)
    lines, drugs = screen.Y.axes
    return Validation(
        r2=pd.DataFrame({name: result.r2 for name, result in results.items()}, drugs),
        log_density=pd.DataFrame({name: result.log_density for name, result in results.items()}, lines),
        predictions=pd.DataFrame(results["model"].predictions, lines, drugs),
        folds=pd.Series(fold_of_line, lines, name="fold"),
        differences=pd.DataFrame.from_dict(
            {
                name: compare(results["model"], result, results["mean"], screen.Y.to_numpy())
                for name, result in results.items()
                if name != "model"
            },
            orient="index",
        ),
    )


def compare(first: HeldOut, second: HeldOut, mean: HeldOut, responses: np.ndarray) -> dict[str, float]:
    """The first's scores less the second's. Standard errors are over lines, and take the fits as given."""
    screened = ~np.isnan(responses).all(axis=1)
    own, other, total = (np.nan_to_num(e.errors)[screened] ** 2 for e in (first, second, mean))
    gains = first.r2 - second.r2
    # Each line's pull on a ratio of sums, by the delta method.
    pulls = np.mean((other - own - gains * total) / total.sum(axis=0), axis=1)
    densities = (first.log_density - second.log_density)[screened]
    return {
        "r2": gains.mean(),
        "r2_se": pulls.std(ddof=1) * np.sqrt(len(pulls)),
        "log_density": densities.mean(),
        "log_density_se": densities.std(ddof=1) / np.sqrt(len(densities)),
    }


def usual_method(model: FMMR, method: Method | None) -> Method:
    """The posterior, unless the user asks for the MAP or the model is one of the paper's."""
    if not isinstance(model, FMMR):
        raise InputError(
            f"model must be a bf.FMMR, not {type(model).__name__}. Pass bf.FMMR() first, then the data."
        )
    if method is None:
        return "map" if model.is_papers else "posterior"
    check_choice("method", method, ("map", "posterior"))
    return method


def fitter(model: FMMR, method: Method, **arguments: Any) -> Fitter:
    return lambda X, Y: (model.fit_map if method == "map" else model.sample)(X, Y, **arguments)


def assign_folds(screen: Screen, folds: Any, seed: int) -> np.ndarray:
    """(line,) fold numbers.

    Random ones keep a patient's samples together, and ignore the order of the rows.
    """
    responses = screen.Y.to_numpy()
    n = len(responses)
    if np.ndim(folds):
        labels = folds.reindex(screen.Y.index) if isinstance(folds, pd.Series) else np.asarray(folds)
        codes = pd.factorize(labels, sort=True)[0] if labels.ndim == 1 else np.array([-1])
        if len(codes) != n or codes.min() < 0 or codes.max() < 1:
            raise InputError(
                f"folds must give each of the {n} lines one of at least two labels, or be a number."
            )
        return codes
    check_count("folds", folds, 2)
    level = np.nansum((responses - np.nanmean(responses, axis=0)) / np.nanstd(responses, axis=0), axis=1)
    order = np.lexsort([np.array(screen.Y.index.tolist(), dtype=str), level.round(9)])
    groups = screen.sample_groups
    units = np.arange(n) if groups is None else held_out_units(sample_group_codes(groups), groups.columns)
    ranks = pd.factorize(units[order])[0]
    result = np.empty(n, int)
    result[order] = np.random.default_rng(seed).permutation(ranks.max() + 1)[ranks] % folds
    return result


def hold_out(fit: Fitter, screen: Screen, fold_of_line: np.ndarray, report: Report) -> HeldOut:
    is_peer = isinstance(fit, type)  # the peers take no gaps among the features
    X = screen.filled if is_peer else screen.X
    Y = screen.Y
    responses = screen.Y.to_numpy()
    screened = ~np.isnan(responses).all(axis=1)
    n_folds = fold_of_line.max() + 1
    predictions, means = np.full((2, *responses.shape), np.nan)
    log_density, n_doubtful = np.full(len(Y), np.nan), 0
    for fold in np.unique(fold_of_line[screened]):
        report("Cross-validating", fold / n_folds)
        test = screened & (fold_of_line == fold)
        train = screened & (fold_of_line != fold)
        with warnings.catch_warnings(), single_threaded_blas():
            warnings.simplefilter("ignore", FitWarning)  # counted below
            warnings.simplefilter("ignore", InputWarning)  # given once already, for all lines
            try:
                fitted = fit(X[train], Y[train])
            except InputError as error:
                raise InputError(f"Without fold {fold + 1} of {n_folds}: {error}") from None
        predictions[test], log_density[test] = fitted.predict(X[test]), fitted.log_density(X[test], Y[test])
        means[test] = np.nanmean(responses[train], axis=0)
        n_doubtful += isinstance(fitted, Fit) and not fitted.diagnostics().ok
    errors = responses - predictions
    if isinstance(fitted, Fit):  # it predicts the truth beyond a limit, and the peers the limit itself
        for d, (y, sides) in enumerate(zip(responses.T, screen.censored.to_numpy().T, strict=True)):
            lines = ~np.isnan(y)
            errors[lines, d] = y[lines] - as_recorded(predictions[lines, d], y[lines], sides[lines])
    r2 = 1 - np.nansum(errors**2, axis=0) / np.nansum((responses - means) ** 2, axis=0)
    return HeldOut(predictions, log_density, r2, n_doubtful, errors)
