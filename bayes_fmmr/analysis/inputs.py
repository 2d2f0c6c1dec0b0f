"""What goes into the fits of a screen: the lines that stay, and the paper's imputed responses."""

import hashlib
import warnings
from contextlib import suppress
from dataclasses import replace
from io import BytesIO
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.system.files import write_file

_TREES = 50
_ROUNDS = 3


def keep_tested(screen: Screen, min_tested: float, account: Account) -> Screen:
    """Without the lines in which a smaller share of the drugs was tested, or none."""
    if isinstance(min_tested, bool) or not isinstance(min_tested, Real) or not 0 <= float(min_tested) <= 1:
        raise InputError(f"min_tested is a share of the drugs, from 0 to 1, not {min_tested!r}.")
    tested = screen.Y.notna().to_numpy().mean(axis=1)
    keep = (tested >= min_tested) & (tested > 0)
    if keep.all():
        return screen
    if not keep.any():
        raise InputError(
            f"No line was tested with {min_tested:.0%} of the drugs; the most is {tested.max():.0%}. "
            "Lower min_tested."
        )
    rule = f"under {min_tested:.0%}" if min_tested else "none"
    account.warn(
        f"Dropped {count(np.sum(~keep), 'line')} tested with {rule} of the drugs (min_tested): "
        f"{listing(screen.Y.index[~keep])}."
    )
    tissues = None if screen.tissues is None else screen.tissues[keep]
    return replace(screen, X=screen.X[keep], Y=screen.Y[keep], tissues=tissues)


def impute_responses(Y: pd.DataFrame, seed: int, folder: Path) -> pd.DataFrame:
    """Fill each drug's gaps by a random forest on the other drugs, in rounds. `folder` keeps the result."""
    import sklearn
    from sklearn.ensemble import RandomForestRegressor
    from sklearn.exceptions import ConvergenceWarning

    try:
        from sklearn.impute import IterativeImputer
    except ImportError:  # it is experimental before 1.10
        import sklearn.experimental.enable_iterative_imputer
        from sklearn.impute import IterativeImputer

    values = Y.to_numpy(copy=True)
    settings = repr((values.shape, seed, _TREES, _ROUNDS, sklearn.__version__))
    key = hashlib.sha256(values.tobytes() + settings.encode()).hexdigest()[:20]
    file = folder / f"imputed-{key}.npy"
    with suppress(OSError, ValueError, EOFError):  # there is none, or it is damaged
        return pd.DataFrame(np.load(file), *Y.axes)
    forest = RandomForestRegressor(_TREES, max_features="sqrt", min_samples_leaf=3, random_state=seed % 2**32)
    imputer = IterativeImputer(forest, max_iter=_ROUNDS, skip_complete=True)
    tested = Y.notna().any().to_numpy()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # forests never settle
        values[:, tested] = imputer.fit_transform(values[:, tested])
    np.save(content := BytesIO(), values)
    with suppress(OSError):  # it only saves time when a run resumes
        write_file(file, content.getvalue())
    return pd.DataFrame(values, *Y.axes)
