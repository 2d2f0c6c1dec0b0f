"""The screens of the demo."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_fmmr.data.screen import Screen, as_screen
from bayes_fmmr.datasets.gdsc import load_gdsc
from bayes_fmmr.datasets.simulation import Simulation, simulate_gated
from bayes_fmmr.errors import InputWarning
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.report.findings import SIMULATED
from bayes_fmmr.system.files import as_csv, write_file

# Three inhibitors of BRAF, three of EGFR and one of MDM2. IDs, since GDSC screened some names twice.
GDSC_DRUGS = ["1373", "1371", "1036", "1377", "1032", "1010", "1047"]
_MEK_INHIBITORS = ["Trametinib", "1526", "1060"]  # for a copy of GDSC that lacks those
_CLUSTERS, _TISSUES = 2, 6
# Effects in all lines, by gene.
_MARKERS = {4: [0.6, 0.0, 0.6, 0.0], 20: [0.5, 0.5, 0.5, 0.5], 36: [0.0, -0.7, 0.0, 0.0]}


def gdsc_drugs() -> list[str]:
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the reading that follows warns
        info = load_gdsc().drug_info
    ids = set() if info is None else set(info["id"].astype(str))
    return GDSC_DRUGS if set(GDSC_DRUGS) <= ids else _MEK_INHIBITORS


def simulate(seed: int) -> Simulation:
    gated = simulate_gated(400, 40, 4, _CLUSTERS, missing=0.1, seed=seed)
    shared = np.zeros(gated.coefficients.shape[1:])
    shared[list(_MARKERS)] = list(_MARKERS.values())
    return replace(gated, Y=gated.Y + gated.X.to_numpy() @ shared, coefficients=gated.coefficients + shared)


def labelled_screen(simulation: Simulation, seed: int) -> Screen:
    """The screen, with an account that says it is simulated, and tissues that lean towards a cluster each."""
    rng = np.random.default_rng(seed)
    leaning = 1.5 * simulation.memberships[:, np.arange(_TISSUES) % _CLUSTERS]
    drawn = np.argmax(leaning + rng.gumbel(size=leaning.shape), axis=1)
    label = (
        f"{SIMULATED} no line, gene or drug here is real. One gene opens the gate of each of {_CLUSTERS} "
        f"overlapping clusters, and {len(_MARKERS)} more mark all lines. "
        f"The planted genes are {', '.join(_planted(simulation))}."
    )
    screen = as_screen(simulation.X, simulation.Y)
    tissues = pd.Series([f"tissue_{code + 1}" for code in drawn], screen.X.index, name="tissue")
    return replace(screen, account=(label, *screen.account), tissues=tissues)


def write_inputs(screen: Screen, folder: Path) -> None:
    """Examples of the files that `fit` reads."""
    write_file(folder / "simulated-responses.csv", as_csv(screen.Y, index=True))
    write_file(folder / "simulated-features.csv", as_csv(screen.X.assign(tissue=screen.tissues), index=True))


def score(fit: Fit, simulation: Simulation) -> str:
    planted = set(_planted(simulation))
    called = set(fit.biomarkers().query("called")["feature"])
    return (
        f"Against the simulated truth: {len(called & planted)} of the {len(planted)} planted genes were "
        f"called, and {len(called - planted)} of the other {simulation.X.shape[1] - len(planted)}."
    )


def _planted(simulation: Simulation) -> pd.Index:
    assert simulation.gates is not None
    return simulation.X.columns[simulation.coefficients.any(axis=(0, 2)) | simulation.gates.any(axis=0)]
