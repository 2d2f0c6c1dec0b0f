"""The credible sets that a report tells of: those that say more than the calls do."""

import pandas as pd

from bayes_fmmr.results.answers import Results


def has_sets(fit: Results) -> bool:
    return fit.method == "posterior" and fit.record.kept is not None


def uncalled_sets(fit: Results, called: pd.DataFrame) -> list[pd.DataFrame]:
    """The rows of each set that has none of the `called` features. Drugs that share one count once."""
    if not has_sets(fit):
        return []
    found, told = [], set(called["feature"])
    for _, rows in fit.credible_sets().groupby("set"):
        if told.isdisjoint(rows["feature"]):
            found.append(rows)
            told.update(rows["feature"])
    return found


def set_name(rows: pd.DataFrame, limit: int = 3) -> str:
    *first, last = names = [str(name) for name in rows["feature"].head(limit)]
    if len(rows) > limit:
        return f"One of {', '.join(names)} or {len(rows) - limit:,} more"
    return f"One of {', '.join(first)} or {last}" if first else last
