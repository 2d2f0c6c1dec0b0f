"""Filling missing responses by random forests, as the paper does."""

import hashlib
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_fmmr.system.files import atomic_path

_TREES, _ROUNDS = 50, 3


def impute_responses(Y: pd.DataFrame, seed: int, folder: Path | None = None) -> pd.DataFrame:
    """Fill each drug's gaps by a random forest on the other drugs, in rounds. `folder` keeps the result."""
    import sklearn
    from sklearn.ensemble import RandomForestRegressor
    from sklearn.exceptions import ConvergenceWarning

    try:
        from sklearn.impute import IterativeImputer
    except ImportError:  # experimental before 1.10
        import_module("sklearn.experimental.enable_iterative_imputer")
        from sklearn.impute import IterativeImputer

    values = np.ascontiguousarray(Y.to_numpy())
    settings = repr((values.shape, seed, _TREES, _ROUNDS, sklearn.__version__))
    key = hashlib.sha256(values.tobytes() + settings.encode()).hexdigest()[:20]
    file = None if folder is None else folder / f"imputed-{key}.npy"
    if file is not None and file.is_file():
        try:
            return pd.DataFrame(np.load(file), Y.index, Y.columns)
        except (ValueError, EOFError):
            file.unlink()
    forest = RandomForestRegressor(_TREES, max_features="sqrt", min_samples_leaf=3, random_state=seed % 2**32)
    some = ~np.isnan(values).all(axis=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # forests never settle, so the rounds are fixed
        values = values.copy()
        values[:, some] = IterativeImputer(forest, max_iter=_ROUNDS, skip_complete=True).fit_transform(
            values[:, some]
        )
    if file is not None:
        with suppress(OSError), atomic_path(file) as draft:  # it only saves time when a run resumes
            np.save(draft, values)
    return pd.DataFrame(values, Y.index, Y.columns)
