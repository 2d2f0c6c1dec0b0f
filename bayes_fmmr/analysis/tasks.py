"""One fit as a task: what it needs, how a worker runs it, and the name that it is saved under."""

import hashlib
import json
import warnings
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr import __version__
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import FitWarning, InputError, InputWarning
from bayes_fmmr.fitting.design import Design
from bayes_fmmr.fitting.fmmr import FMMR
from bayes_fmmr.fitting.validation import Method, fitter
from bayes_fmmr.results.storage.netcdf import to_bytes
from bayes_fmmr.selection import select_k
from bayes_fmmr.system.compiled import single_threaded_blas
from bayes_fmmr.system.files import safe_name

_FITTING_CODE = ("data", "statistics", "model", "inference", "results", "fitting", "selection")


@cache
def code_version() -> str:
    """The version with a digest of the code that fits, since installs from git share a version number."""
    package = Path(__file__).parents[1]
    files = [file for file in package.rglob("*.py") if file.relative_to(package).parts[0] in _FITTING_CODE]
    return f"{__version__}+{_digest([file.read_text(encoding='utf-8') for file in sorted(files)])[:10]}"


@dataclass(frozen=True)
class Features:
    """What every task shares: the screen, and in each worker the work on its features."""

    screen: Screen
    _designs: list[Design] = field(default_factory=list)  # the last that was used, if any

    @classmethod
    def of(cls, screen: Screen) -> "Features":
        return cls(screen)

    def __reduce__(self) -> tuple[Any, ...]:
        return Features, (self.screen,)

    @property
    def frame(self) -> pd.DataFrame:
        return self.screen.filled

    @property
    def columns(self) -> pd.Index:
        return self.screen.X.columns

    def design(self, model: FMMR) -> Design:
        self._designs[:] = [Design.of(model, self.screen, *self._designs)]
        return self._designs[0]

    @cached_property
    def digest(self) -> str:
        screen = self.screen
        beside = [
            None if each is None else each.to_numpy().tolist()
            for each in (screen.tissues, screen.sample_groups)
        ]
        labels = _digest(screen.X.index.tolist(), self.columns.tolist(), beside, screen.high_is_sensitive)
        return hashlib.sha256(np.ascontiguousarray(screen.X.to_numpy(float).T).data).hexdigest() + labels


@dataclass(frozen=True)
class Recipe:
    """How a set of drugs is fitted."""

    model: FMMR
    seed: int
    method: Method = "map"
    ks: tuple[int, ...] | None = None
    arguments: dict[str, Any] = field(default_factory=dict)
    chosen_by_data: bool = False  # the number and the kind of clusters
    version: str = field(default_factory=code_version)


@dataclass(frozen=True)
class Task:
    responses: pd.DataFrame
    censored: np.ndarray  # (line, drug)
    drug_info: pd.DataFrame | None
    recipe: Recipe

    @classmethod
    def of(cls, screen: Screen, drugs: list[Any], recipe: Recipe) -> "Task":
        drugs = sorted(drugs, key=str)
        responses = pd.DataFrame(screen.Y[drugs].to_numpy(), screen.Y.index, drugs)
        info = None if screen.drug_info is None else screen.drug_info.loc[drugs]
        return cls(responses, screen.censored[drugs].to_numpy(), info, recipe)

    @property
    def seed(self) -> int:
        """From the drugs' labels, so that neither the order of the tasks nor their worker matters."""
        return int(_digest(self.recipe.seed, list(map(str, self.responses.columns)))[:7], 16)

    def file_name(self, features: Features) -> str:
        """It changes with anything that could change the fit."""
        drugs = self.responses.columns.tolist()
        recipe = vars(self.recipe) | {"model": self.recipe.model.settings()}
        info = None if self.drug_info is None else self.drug_info.to_numpy().tolist()
        values = hashlib.sha256(self.responses.to_numpy().tobytes() + self.censored.tobytes()).hexdigest()
        key = _digest(features.digest, drugs, values, info, recipe)
        more = f"-and-{len(drugs) - 1}" if len(drugs) > 1 else ""
        return f"{safe_name(drugs[0])}{more}-{key[:20]}.nc"


def run_task(name: str, task: Task, features: Features) -> tuple[str, bytes | str]:
    """The name with the saved fit's bytes, since a worker may share no disk, or with why there is no fit."""
    try:
        return name, _fit(task, features)
    except InputError as error:
        return name, str(error)
    except Exception as error:  # one drug must not end a long run
        return name, f"{type(error).__name__}: {error}"


def _fit(task: Task, features: Features) -> bytes:
    recipe = task.recipe
    if recipe.version != code_version():
        raise InputError(f"A worker has bayes-fmmr {code_version()}, not {recipe.version}. Install the same.")
    screen = features.screen.select(task.responses.columns.tolist())
    arguments = {**recipe.arguments, "seed": task.seed, "cores": 1}
    if recipe.method == "posterior":
        arguments["design"] = features.design(recipe.model)
    with single_threaded_blas(), warnings.catch_warnings():
        for category in (FitWarning, InputWarning):  # the saved fit holds both
            warnings.simplefilter("ignore", category)
        if recipe.ks is None and not recipe.chosen_by_data:
            fit = fitter(recipe.model, recipe.method, **arguments)(screen, None)
        else:
            kinds = (None, "tissue") if recipe.chosen_by_data and screen.tissues is not None else None
            arguments |= (
                {"ks": recipe.ks} if recipe.ks else {"ks": (1, 2, 3), "policy": "cautious", "gates": True}
            )
            fit = select_k(recipe.model, screen, method=recipe.method, clusters_by=kinds, **arguments).best
        if fit.record.run.get("interrupted"):
            raise KeyboardInterrupt  # half a posterior must not be saved as a whole one
        return to_bytes(fit.record, compact=True)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()
