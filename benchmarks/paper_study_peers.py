"""R's flexmix and glmnet on a simulated screen. Debian has them as r-cran-flexmix and r-cran-glmnet."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayes_fmmr import Screen
from bayes_fmmr.datasets.simulation import Simulation


class Found(NamedTuple):
    memberships: np.ndarray  # (line, cluster)
    coefficients: np.ndarray  # (cluster, feature, drug)
    seconds: float  # of the processor, for the fit alone


def flexmix(screen: Simulation, ks: Iterable[int] = (3,), starts: int = 10) -> Found:
    """`stepFlexmix` with independent drugs, no overlap and no intercept. BIC chooses among `ks`."""
    (n, p), q = screen.X.shape, screen.Y.shape[1]
    seconds, labels, effects = np.split(_run("flexmix", screen, starts, *ks), [1, 1 + n])
    coefficients = effects.reshape(-1, p, q)
    return Found(np.eye(len(coefficients))[labels.astype(int) - 1], coefficients, seconds.item())


def glmnet_seconds(screen: Simulation | Screen) -> float:
    """`cv.glmnet(alpha = 0.5)` on each drug in turn."""
    return _run("glmnet", screen).item()


def susie_seconds(screen: Screen) -> float:
    """`susie(L = 10)` on each drug in turn."""
    return _run("susie_seconds", screen).item()


def susie_sets(screen: Screen) -> list[np.ndarray]:
    """The positions in each of susieR's 95% sets for the first drug, with its default of ten effects."""
    labels = _run("susie", screen)
    return [np.flatnonzero(labels == label) for label in np.unique(labels[labels > 0])]


def _run(peer: str, screen: Simulation | Screen, *numbers: int) -> np.ndarray:
    if not shutil.which("Rscript"):
        raise SystemExit(
            "This benchmark needs R and its peers: apt install r-cran-flexmix r-cran-glmnet r-cran-susier"
        )
    with tempfile.TemporaryDirectory() as folder:
        for name, table in (("X", screen.X), ("Y", screen.Y)):
            np.ascontiguousarray(table.to_numpy(float).T).tofile(Path(folder, f"{name}.bin"))
        command = ["Rscript", Path(__file__).with_suffix(".R"), peer, folder, len(screen.X), *numbers]
        one_core = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(list(map(str, command)), check=True, env=os.environ | one_core)
        return np.loadtxt(Path(folder, "answer.txt"), ndmin=1)
