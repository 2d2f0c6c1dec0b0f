"""A small world with what makes screens hard: correlated genes, a dense background, tissues, outliers."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf

MODULE, N_GENES, N_LINES = 20, 600, 1800


@dataclass
class World:
    X: pd.DataFrame
    Y: pd.DataFrame
    tissues: pd.Series
    sets: dict

    def screen(self, drugs, lines=slice(150), **fields):
        Y = self.Y[drugs] if isinstance(drugs, list) else drugs
        return bf.Screen(self.X.iloc[lines], Y.iloc[lines], tissues=self.tissues.iloc[lines], **fields)

    @property
    def unseen(self):
        return self.X.iloc[600:].assign(tissue=self.tissues)

    def r2(self, fit):
        truth = self.Y.iloc[600:][fit.record.scaling.drugs]
        errors = np.square(truth - fit.predict(self.unseen)).sum()
        return 1 - errors / np.square(truth - fit.record.responses.mean()).sum()

    @staticmethod
    def sample(screen, model=None, thin=2, **arguments):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bf.FitWarning)  # the chains are short
            return (model or bf.FMMR()).sample(
                screen, chains=2, draws=150, thin=thin, tune=100, cores=1, **arguments
            )


@pytest.fixture(scope="package")
def world():
    rng, lines = np.random.default_rng(0), pd.Index([f"L{i}" for i in range(N_LINES)])
    modules = rng.normal(size=(N_LINES, N_GENES // MODULE))
    genes = 0.7 * modules.repeat(MODULE, axis=1) + 0.7 * rng.normal(size=(N_LINES, N_GENES))
    X = pd.DataFrame(5 + 2 * genes, lines, [f"G{j}" for j in range(N_GENES)])
    X["BRAF_mut"] = (rng.random(N_LINES) < 0.2) * 1.0
    types = rng.integers(4, size=N_LINES)

    def dense():
        values = genes @ rng.normal(size=N_GENES)
        return values / values.std()

    def noise():
        return rng.standard_t(6, N_LINES) / 1.2

    pathway, shared = dense(), noise()
    Y = {
        "dense": 1.2 * dense() + noise(),
        "marked": -3 * X["BRAF_mut"] + noise(),
        "typed": np.array([-1.5, -0.5, 0.5, 1.5])[types] + noise(),
        "noise": noise(),
        "module": -1.2 * modules[:, 0] + 0.5 * dense() + noise(),
        "new": 1.5 * pathway + 0.7 * shared + 0.5 * noise(),
        "alike": 1.5 * pathway + 0.7 * shared + 0.3 * noise(),
        "alike and marked": 1.5 * pathway + 0.7 * shared - 1.5 * X["BRAF_mut"] + 0.3 * noise(),
    }
    sets = {f"M{m}": list(X.columns[m * MODULE : (m + 1) * MODULE]) for m in range(N_GENES // MODULE)}
    tissues = pd.Series(np.array(["skin", "lung", "blood", "bone"])[types], lines, name="tissue")
    return World(X, pd.DataFrame(Y, lines), tissues, sets)


@pytest.fixture(scope="package")
def fit(world):
    Y = world.Y[["dense", "marked", "typed", "noise", "module"]].copy()
    Y.iloc[::3, 0] = np.nan
    return world.sample(world.screen(Y, slice(400)), thin=12)  # its report needs the checks passed
