"""Biomarkers of drug response from an overlapping mixture of sparse multivariate regressions."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayes_fmmr.errors import FitWarning, InputError, InputWarning

if TYPE_CHECKING:
    from bayes_fmmr import baselines, datasets, plot
    from bayes_fmmr.analysis import analyze
    from bayes_fmmr.analysis.follow_up import excess_markers, resistance_among
    from bayes_fmmr.data.screen import Screen
    from bayes_fmmr.fitting.fit import Fit
    from bayes_fmmr.fitting.fmmr import FMMR
    from bayes_fmmr.fitting.regressor import FMMRRegressor
    from bayes_fmmr.fitting.similar import similar_drugs
    from bayes_fmmr.fitting.validation import cross_validate
    from bayes_fmmr.io.reading import read_features, read_screen
    from bayes_fmmr.opening import load
    from bayes_fmmr.results.markers.associations import check_hypothesis
    from bayes_fmmr.selection import select_k

__version__ = "0.4.0"
__all__ = [
    "FMMR",
    "FMMRRegressor",
    "Fit",
    "FitWarning",
    "InputError",
    "InputWarning",
    "Screen",
    "analyze",
    "baselines",
    "check_hypothesis",
    "cross_validate",
    "datasets",
    "excess_markers",
    "load",
    "plot",
    "read_features",
    "read_screen",
    "resistance_among",
    "select_k",
    "similar_drugs",
]

# Names load on first use, so that the command line answers before the numerical libraries are imported.
_HOMES = {
    "FMMR": "fitting.fmmr",
    "FMMRRegressor": "fitting.regressor",
    "Fit": "fitting.fit",
    "Screen": "data.screen",
    "analyze": "analysis",
    "check_hypothesis": "results.markers.associations",
    "cross_validate": "fitting.validation",
    "excess_markers": "analysis.follow_up",
    "load": "opening",
    "read_features": "io.reading",
    "read_screen": "io.reading",
    "resistance_among": "analysis.follow_up",
    "select_k": "selection",
    "similar_drugs": "fitting.similar",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
