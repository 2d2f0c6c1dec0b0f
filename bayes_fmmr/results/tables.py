"""What all of a fit's tables share: checked arguments, a cache, and labels."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayes_fmmr.model.specification import check_share

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_SHARES = ("level", "error_rate", "coverage", "share", "min_covered")


def checked(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Refuse a level, an error rate or another share that is not between 0 and 1."""

    @wraps(function)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        for name, value in signature(function).bind(*arguments, **named).arguments.items():
            if name in _SHARES:
                check_share(name, value)
        return function(*arguments, **named)

    return call


def cached(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep each result with the first argument, which is immutable. Callers must not change a result."""

    @wraps(function)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        results = vars(arguments[0]).setdefault("_results", {})
        options = (function.__kwdefaults__ or {}) | named
        key = function.__name__, *arguments[1:], *options.values()
        if key not in results:
            results[key] = function(*arguments, **named)
        return results[key]

    return call


def long_table(axes: dict[str, Any], columns: dict[str, Any]) -> pd.DataFrame:
    """A row for each combination of the labels in `axes`, from `columns` that broadcast to those axes."""
    shape = [len(labels) for labels in axes.values()]
    places = dict(zip(axes, np.indices(shape), strict=True))
    labels = {name: pd.Index(axes[name]).take(places[name].ravel()) for name in axes}
    values = {name: np.broadcast_to(each, shape).flatten() for name, each in columns.items()}
    return pd.DataFrame(labels | values, copy=False)


def sorted_by(table: pd.DataFrame, *keys: Any) -> pd.DataFrame:
    """The rows in ascending order of the first key, then of the next. A key may have the table's axes."""
    order = np.lexsort([np.ravel(key) for key in reversed(keys)])
    return table.iloc[order].reset_index(drop=True)


def labelled(values: np.ndarray, **axes: pd.Index) -> xr.DataArray:
    return xr.DataArray(values, {name: labels.to_numpy() for name, labels in axes.items()}, tuple(axes))
