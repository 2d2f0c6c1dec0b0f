"""What a fit is compared with on held-out lines: a regression for each drug, with normal residuals."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import log_ndtr
from scipy.stats import multivariate_normal

from bayes_fmmr.data.align import censoring_of
from bayes_fmmr.statistics.ridge import tuned_ridge

_RIDGES = np.geomspace(1e-3, 1e3, 25)  # for kernels whose diagonal is near one
_GENOME = 2000  # features; among more the elastic net's path is coarser, and its slow, weak end is left off
_LEVEL = 100.0  # a constant in the kernel, which leaves the intercept nearly free


class MeanBaseline:
    """Each drug's mean, with normal residuals of full covariance.

    The covariance is that of residuals from fits that left the line out. A flexible fit's own are too small,
    and would make its density far too sure. Censored responses are fitted at their limits.
    """

    def __init__(self, X: pd.DataFrame, Y: pd.DataFrame) -> None:
        self.means = np.nanmean(Y.to_numpy(), axis=0)
        residuals = pd.DataFrame(self._fit(X.to_numpy(), Y.to_numpy() - self.means))
        # Pairs of drugs have different lines in common, so their covariances may not fit together.
        values, vectors = np.linalg.eigh(residuals.corr().fillna(0.0))
        spread = residuals.std().to_numpy()
        self.covariance = (vectors * np.maximum(values, 0.01)) @ vectors.T * np.outer(spread, spread)

    def _fit(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Learn from centred responses, and return the out-of-fold residuals."""
        return Y

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        return np.tile(self.means, (len(X), 1))

    def log_density(self, X: pd.DataFrame, Y: pd.DataFrame) -> np.ndarray:
        """A censored response counts by its probability beyond the limit, given the line's measured ones."""
        scale = np.sqrt(np.diag(self.covariance))  # drugs in far different units would make it look singular
        correlation = self.covariance / np.outer(scale, scale)
        residuals = (Y.to_numpy() - self.predict(X)) / scale
        sides = censoring_of(Y, Y.index, Y.columns)
        measured = ~np.isnan(residuals) & (sides == 0)
        result = np.zeros(len(Y))
        for mask in np.unique(measured, axis=0):
            lines = (measured == mask).all(axis=1)
            known = correlation[np.ix_(mask, mask)]
            values, gain = residuals[lines][:, mask], np.linalg.solve(known, correlation[mask])
            if mask.any():
                result[lines] = multivariate_normal(cov=known).logpdf(values) - np.log(scale[mask]).sum()
            spread = np.sqrt(np.diag(correlation - correlation[:, mask] @ gain)[~mask])
            beyond = (sides[lines] * (values @ gain - residuals[lines]))[:, ~mask] / spread
            result[lines] += np.where(sides[lines][:, ~mask] != 0, log_ndtr(beyond), 0.0).sum(axis=1)
        return result


class ElasticNetBaseline(MeanBaseline):
    """scikit-learn's cross-validated elastic net for each drug, on standardised features and responses."""

    def _fit(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.linear_model import ElasticNet, ElasticNetCV
        from sklearn.model_selection import cross_val_predict
        from sklearn.preprocessing import StandardScaler

        scaler = StandardScaler().fit(X)
        standard = scaler.transform(X)
        scale = np.nanstd(Y, axis=0)  # the ridge's share of the penalty would otherwise grow with the units
        residuals = Y / scale
        length, weakest, tolerance = 30, 0.02, 1e-4
        if X.shape[1] > _GENOME:
            standard, length, weakest, tolerance = standard.astype(np.float32), 15, 0.06, 2e-3
        self.coefficients, self.intercepts = np.zeros((X.shape[1], Y.shape[1])), self.means.copy()
        for d, response in enumerate((Y / scale).T):
            tested = ~np.isnan(response)
            data, folds = (standard[tested], response[tested]), min(5, tested.sum())
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)  # the weak end of the path, seldom chosen
                net = ElasticNetCV(l1_ratio=0.5, cv=folds, alphas=length, eps=weakest, tol=tolerance).fit(
                    *data
                )
                residuals[tested, d] -= cross_val_predict(
                    ElasticNet(net.alpha_, l1_ratio=0.5, tol=tolerance), *data, cv=folds
                )
            self.coefficients[:, d] = scale[d] * net.coef_ / scaler.scale_
            self.intercepts[d] += scale[d] * net.intercept_ - scaler.mean_ @ self.coefficients[:, d]
        return residuals * scale

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        return X.to_numpy() @ self.coefficients + self.intercepts


class KernelRidgeBaseline(MeanBaseline):
    """Kernel ridge regression on standardised features.

    Each drug takes the linear or the radial kernel, and the ridge, with the least leave-one-out error.
    """

    def _fit(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        self._centre = X.mean(axis=0)
        spread = X.std(axis=0)
        varying = spread > 1e-12 * np.abs(self._centre)
        self._factor = varying / np.where(varying, spread, 1.0) / np.sqrt(max(int(varying.sum()), 1))
        self._lines = (X - self._centre) * self._factor
        kernels = self._kernels(X)
        residuals = Y.copy()
        self.duals = np.zeros((len(kernels), *Y.shape))
        self.ridges = np.zeros(Y.shape[1])
        for d, response in enumerate(Y.T):
            tested = ~np.isnan(response)
            spectra = (np.linalg.eigh(kernel[np.ix_(tested, tested)]) for kernel in kernels)
            fits = [tuned_ridge(axes, squares, response[tested, None], _RIDGES) for squares, axes in spectra]
            kind = np.argmin([np.square(left_out).sum() for _, left_out, _ in fits])
            self.ridges[[d]], residuals[tested, d : d + 1], self.duals[kind][tested, d : d + 1] = fits[kind]
        return residuals

    def _kernels(self, X: np.ndarray) -> np.ndarray:
        """(kind, line, training line)"""
        lines = (X - self._centre) * self._factor
        linear = lines @ self._lines.T
        distances = np.sum(lines**2, axis=1)[:, None] + np.sum(self._lines**2, axis=1) - 2 * linear
        return np.stack([linear, np.exp(-distances / 2)]) + _LEVEL

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        return self.means + np.sum(self._kernels(X.to_numpy()) @ self.duals, axis=0)
