"""Small fits of every shape that a figure or a page has to cope with."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayes_fmmr as bf
from bayes_fmmr.data.screen import as_screen

AWKWARD = [
    "<script>alert(1)</script>",
    "=SUM(A1)",
    "$x_$",
    "../a",
    "gain_(" + "ERBB2,CDK12," * 20 + ")",
    "遺伝子",
]
QUICK = {"draws": 100, "tune": 100, "chains": 2}


def planted(q=3, k=2, n=150, p=12):
    return bf.datasets.simulate_planted(n, p, q, k, n_biomarkers=max(1, min(3, p // k)), missing=0.05, seed=1)


def with_tissues(simulation, names=("lung", "skin", "blood", None)):
    tissues = pd.DataFrame(
        {"tissue": np.resize(np.array(names, object), len(simulation.X))}, simulation.X.index
    )
    return bf.read_screen(simulation.Y, simulation.X, tissues=tissues)


def awkward():
    """Every feature has an effect, so each name reaches the figures."""
    simulation = planted(q=6, p=6)
    simulation.X.columns = simulation.Y.columns = AWKWARD
    simulation.X.index = simulation.Y.index = pd.Index([*AWKWARD, *simulation.X.index[6:]], name="line")
    return with_tissues(simulation, AWKWARD)


def noise():
    return bf.read_screen(bf.datasets.simulate(150, 12, 2, seed=5).Y, planted().X)


def by_type():
    """A mutation that acts in skin and not in lung, a gene that acts in all, and one high in blood."""
    rng, names = np.random.default_rng(0), np.resize(["skin", "lung", "blood", "<b>bone</b>"], 400)
    X = pd.DataFrame(rng.normal(size=(400, 60))).add_prefix("gene_").assign(mutation=rng.random(400) < 0.4)
    X["gene_1"] += 3 * (names == "blood")
    slope = pd.Series(names).map({"skin": -5, "lung": 0}).fillna(-2)
    y = slope * X["mutation"] + X["gene_0"] + 3 * (names == "blood") + rng.normal(size=400)
    tissues = pd.Series(names, name="tissue", dtype=object)
    return bf.Screen(X.astype(float), pd.DataFrame({"drug": y}), tissues=tissues)


def correlated():
    """Three genes that stand in for each other, one of them a marker, and a fifth of the responses capped."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 120))).add_prefix("gene_")
    hidden = rng.normal(size=(200, 1))
    X[["<i>a</i>", "b", "c"]] = hidden + 0.3 * rng.normal(size=(200, 3))
    Y = pd.DataFrame({"drug": rng.normal(size=200) - 0.5 * hidden[:, 0]})
    return bf.Screen(X, Y.clip(upper=1.0), censored=1 * (Y > 1))


def in_groups(differ):
    """Skin and bone have another level than the other types, and if they `differ` another slope too."""
    rng, names = np.random.default_rng(0), np.resize(["skin", "lung", "bone", "blood", "colon"], 300)
    X, apart = pd.DataFrame(rng.normal(size=(300, 3))).add_prefix("gene_"), np.isin(names, ["skin", "bone"])
    y = 4 * apart + (1 + 2 * differ * apart) * X["gene_0"] + rng.normal(size=300)
    return as_screen(X.assign(tissue=names) if differ else X, y.to_frame("drug"))


CASES = {
    "sets": lambda: bf.FMMR(1).sample(correlated()),
    "groups": lambda: bf.FMMR(2, overlap=False, clusters_by="tissue").fit_map(in_groups(True)),
    "levels": lambda: bf.FMMR(2, overlap=False).fit_map(in_groups(False)),
    "by_type": lambda: bf.FMMR(1, adaptive=False, adjust_tissues=False).fit_map(by_type()),
    "posterior": lambda: bf.FMMR(2).sample(with_tissues(planted()), draws=300),
    "map": lambda: bf.FMMR(2).fit_map(with_tissues(planted())),
    "awkward": lambda: bf.FMMR(2).sample(awkward(), draws=300),
    "one_of_each": lambda: bf.FMMR(1).sample(with_tissues(planted(1, 1, p=1)), draws=4, tune=20, chains=1),
    "twelve_drugs": lambda: bf.FMMR(4).fit_map(with_tissues(planted(12, 4, 200)), penalty_strength=20.0),
    "nothing_called": lambda: bf.FMMR(1).sample(noise()),
    "unstable": lambda: bf.FMMR(2, overlap=False).sample(noise(), **QUICK),
    "all_zero": lambda: bf.FMMR(1).fit_map(noise(), penalty_strength=1e4),
    "chosen": lambda: (
        bf.select_k(bf.FMMR(), with_tissues(planted()), ks=[1, 2, 3], criterion="cv", folds=3).best
    ),
    "arrays": lambda: bf.FMMR.paper(2, tuning="componentwise").fit_map(
        planted().X.values, planted().Y.values
    ),
}


@pytest.fixture(scope="session")
def fit_of():
    @cache
    def make(case):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bf.FitWarning)
            warnings.simplefilter("ignore", bf.InputWarning)
            return CASES[case]()

    return make


@pytest.fixture(scope="session")
def report_of(fit_of, tmp_path_factory):
    @cache
    def write(case):
        fit = fit_of(case)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return fit.report(tmp_path_factory.mktemp(case) / "report.html")

    return write


@pytest.fixture(params=CASES)
def case(request):
    return request.param


@pytest.fixture
def awkward_names():
    return AWKWARD
