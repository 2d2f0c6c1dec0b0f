"""What goes into the fits of a screen: the lines that stay."""

from dataclasses import replace
from numbers import Real

import numpy as np

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError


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
