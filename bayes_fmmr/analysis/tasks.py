"""How a group of a screen's drugs is fitted, and the name that its fit is saved under."""

import hashlib
import json
import warnings
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bayes_fmmr import __version__
from bayes_fmmr.analysis.group_fit import Summary, summarise
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import FitWarning, InputError, InputWarning
from bayes_fmmr.fitting.design import Design
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.fitting.fmmr import FMMR
from bayes_fmmr.fitting.validation import Method
from bayes_fmmr.results.storage.netcdf import from_bytes, to_bytes
from bayes_fmmr.selection import select_k
from bayes_fmmr.system.compiled import single_threaded_blas
from bayes_fmmr.system.files import safe_name

# The content of a fit's file, since a worker may share no disk, with its summary; or why there is no fit.
Outcome = tuple[bytes, Summary] | str
_FITTING_CODE = ("data", "statistics", "model", "inference", "results", "fitting", "selection")


@cache
def code_version() -> str:
    """The version with a digest of the code that fits, since installs from git share a version number."""
    package = Path(__file__).parents[1]
    files = sorted(file for part in _FITTING_CODE for file in package.glob(f"{part}/**/*.py"))
    return f"{__version__}+{_digest([file.read_text(encoding='utf-8') for file in files])[:10]}"


@dataclass(frozen=True)
class Recipe:
    """All that the fits of a screen share. A worker receives it once, and so works on the features once."""

    screen: Screen
    model: FMMR
    seed: int
    method: Method = "map"
    ks: tuple[int, ...] | None = None
    arguments: dict[str, Any] = field(default_factory=dict)
    chosen_by_data: bool = False  # the number and the kind of clusters
    version: str = field(default_factory=code_version)

    def file_name(self, drugs: list[Any]) -> str:
        """It changes with anything that could change the fit."""
        screen = self.screen
        details = None if screen.drug_info is None else screen.drug_info.loc[drugs].to_numpy().tolist()
        responses = [table[drugs].to_numpy().tobytes().hex() for table in (screen.Y, screen.censored)]
        key = _digest(self._shared_digest, drugs, responses, details)
        more = f"-and-{len(drugs) - 1}" if len(drugs) > 1 else ""
        return f"{safe_name(drugs[0])}{more}-{key[:20]}.nc"

    def run(self, drugs: list[Any], file_name: str) -> Outcome:
        """The summary is of the fit as it is saved, so that a run which resumes has the same."""
        try:
            with single_threaded_blas(), warnings.catch_warnings():
                for category in (FitWarning, InputWarning):  # the saved fit holds both
                    warnings.simplefilter("ignore", category)
                content = to_bytes(self._fit(drugs).record, compact=True)
                return content, summarise(Fit(from_bytes(content)), self.screen, file_name)
        except InputError as error:
            return str(error)
        except Exception as error:  # one drug must not end a long run
            return f"{type(error).__name__}: {error}"

    def _fit(self, drugs: list[Any]) -> Fit:
        if self.version != code_version():
            raise InputError(f"A worker has bayes-fmmr {code_version()}, not {self.version}. Install that.")
        screen = self.screen.select(drugs)
        # From the drugs' labels, so that neither the order of the fits nor their worker matters.
        seed = int(_digest(self.seed, list(map(str, drugs)))[:7], 16)
        arguments: dict[str, Any] = self.arguments | {"seed": seed, "cores": 1}
        if self.method == "posterior":
            arguments["design"] = self._design
        if self.ks is None and not self.chosen_by_data:
            fit = (self.model.fit_map if self.method == "map" else self.model.sample)(screen, **arguments)
        else:
            kinds = (None, "tissue") if self.chosen_by_data and screen.tissues is not None else None
            arguments |= (
                {"ks": self.ks} if self.ks else {"ks": (1, 2, 3), "policy": "cautious", "gates": True}
            )
            fit = select_k(self.model, screen, method=self.method, clusters_by=kinds, **arguments).best
        if fit.record.run.get("interrupted"):
            raise KeyboardInterrupt  # half a posterior must not be saved as a whole one
        return fit

    @cached_property
    def _design(self) -> Design:
        return Design.of(self.model, self.screen)

    @cached_property
    def _shared_digest(self) -> str:
        screen = self.screen
        values = hashlib.sha256(np.ascontiguousarray(screen.X.to_numpy(float).T).data).hexdigest()
        labelled = (*screen.X.axes, screen.tissues, screen.sample_groups)
        labels = [each.to_numpy().tolist() for each in labelled if each is not None]
        settings = self.model.settings(), self.seed, self.method, self.ks, self.arguments, self.chosen_by_data
        return _digest(values, labels, screen.high_is_sensitive, settings, self.version)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()
