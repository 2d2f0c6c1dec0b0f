"""The model as a scikit-learn regressor."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags, check_array, check_consistent_length, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from bayes_fmmr.data.account import Account
from bayes_fmmr.data.screen import by_position
from bayes_fmmr.errors import InputError
from bayes_fmmr.fitting.arguments import LINES_PER_CLUSTER
from bayes_fmmr.fitting.fmmr import FMMR
from bayes_fmmr.model.specification import check_choice
from bayes_fmmr.results.predictions.mean import average_effects, unbounded_means
from bayes_fmmr.results.predictions.new_lines import new_lines

_RESPONSE_CHECKS: dict[str, Any] = {"ensure_2d": False, "ensure_all_finite": "allow-nan", "dtype": np.float64}


class FMMRRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """`FMMR` for `cross_val_score`, `Pipeline` and `GridSearchCV`. NaN in y is a pair that was not screened.

    As everywhere in scikit-learn, X holds numbers, and the rows of X and y are matched by position.
    A y that comes from a `Screen` keeps its direction and its censoring.

    Parameters
    ----------
    n_clusters : the number of clusters. None keeps that of `model`.
    model : an `FMMR` with the other settings. None is `FMMR()`.
    method : "map" for `FMMR.fit_map`, or "posterior" for `FMMR.sample`.
    penalty_strength : the MAP's lambda. None tunes it.
    options : other arguments of `fit_map` or `sample`, such as {"draws": 200, "cores": 1}.
    random_state : the seed.

    Attributes
    ----------
    fit_ : the `Fit`, with the biomarkers, memberships and diagnostics.
    coef_ : (drug, feature) effects averaged over the lines, by way of any gates too. It is (feature,) if y
        has one dimension.
    intercept_ : (drug,) or a number. Without gates or `weights_by`, predictions are X @ coef_.T + intercept_,
        cut to the range of a bounded response.
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        model: FMMR | None = None,
        method: str = "map",
        penalty_strength: Any = None,
        options: dict[str, Any] | None = None,
        random_state: Any = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.model = model
        self.method = method
        self.penalty_strength = penalty_strength
        self.options = options
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model, and return this regressor.

        Args:
            X: Lines x features.
            y: Lines x drugs, or one drug's responses.
        """
        model = self._model()
        arguments = self._arguments()
        feature_checks = {"dtype": np.float64, "ensure_min_samples": LINES_PER_CLUSTER * model.n_clusters}
        values, responses = validate_data(self, X, y, validate_separately=(feature_checks, _RESPONSE_CHECKS))
        check_consistent_length(values, responses)
        screen = by_position(
            self._features(values), y if isinstance(y, pd.DataFrame | pd.Series) else responses
        )
        run = model.fit_map if self.method == "map" else model.sample
        self.fit_ = run(screen, **arguments)
        self._one_drug = responses.ndim == 1
        self.coef_, self.intercept_ = self._linear_form(self._features(values))
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The mean responses, in the shape of y.

        Args:
            X: Lines x features.
        """
        check_is_fitted(self)
        values = validate_data(self, X, reset=False, dtype=np.float64)
        means = self.fit_.predict(self._features(values)).to_numpy(copy=True)
        return means[:, 0] if self._one_drug else means

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², averaged over the drugs that have two or more responses, each on its screened lines.

        Args:
            X: Lines x features.
            y: Their measured responses.
            sample_weight: A weight for each line.
        """
        predicted = self.predict(X)
        actual = check_array(y, input_name="y", **_RESPONSE_CHECKS)
        weights = np.ones(len(actual)) if sample_weight is None else np.asarray(sample_weight)
        check_consistent_length(predicted, actual, weights)
        predicted = predicted.reshape(len(actual), -1).T
        actual = actual.reshape(len(actual), -1).T
        if len(actual) != len(predicted):
            raise InputError(f"y has {len(actual)} columns, but the fit has {len(predicted)} drugs.")
        scores = [
            r2_score(truth[tested], guess[tested], sample_weight=weights[tested])
            for truth, guess, tested in zip(actual, predicted, ~np.isnan(actual), strict=True)
            if tested.sum() > 1
        ]
        return float(np.mean(scores)) if scores else np.nan

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.non_deterministic = self.random_state is None
        return tags

    def _model(self) -> FMMR:
        model = FMMR() if self.model is None else self.model
        if not isinstance(model, FMMR):
            raise InputError(f"model must be an FMMR, such as FMMR.from_toml('recommended'), not {model!r}.")
        return model if self.n_clusters is None else model.replace(n_clusters=self.n_clusters)

    def _arguments(self) -> dict[str, Any]:
        check_choice("method", self.method, ("map", "posterior"))
        seed = self.random_state
        if seed is None or isinstance(seed, np.random.RandomState):
            seed = check_random_state(seed).randint(2**31 - 1)
        arguments = {"seed": seed, **(self.options or {})}
        if self.penalty_strength is not None:
            if self.method != "map":
                raise InputError(
                    "A posterior has no penalty. Leave penalty_strength out, or use method='map'."
                )
            arguments["penalty_strength"] = self.penalty_strength
        return arguments

    def _features(self, values: np.ndarray) -> pd.DataFrame:
        """Numbered rows, because resampling repeats the labels of lines."""
        names = getattr(self, "feature_names_in_", [f"x{j + 1}" for j in range(values.shape[1])])
        return pd.DataFrame(values, columns=names, copy=False)

    def _linear_form(self, X: pd.DataFrame) -> tuple[np.ndarray, Any]:
        record = self.fit_.record
        lines = new_lines(record, X, None, account=Account())
        effects = pd.DataFrame(average_effects(record, lines.arrays), record.scaling.columns)
        slopes = effects.reindex(X.columns.str.strip(), fill_value=0.0).to_numpy().T
        intercepts = (
            unbounded_means(record, lines).mean(axis=0) - lines.values.mean(axis=0) @ effects.to_numpy()
        )
        return (slopes[0], float(intercepts[0])) if self._one_drug else (slopes, intercepts)
