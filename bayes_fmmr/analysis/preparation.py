"""Making a screen ready: the lines that stay, tissue indicators, imputation, and the user's own groups."""

import hashlib
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_fmmr.arguments import MAX_DRUGS
from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.drugs import find_drugs
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.files import atomic_path
from bayes_fmmr.model.specification import Specification

Groups = dict[str, list[Any]]  # each group's drugs, by its name
_TREES, _ROUNDS = 50, 3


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


def with_tissue_columns(screen: Screen, model: Specification, account: Account) -> Screen:
    """Add the indicators `tissue=level` if the model names the tissues and the features lack them."""
    if screen.tissues is None:
        return screen
    X, stems = screen.X, {str(label).split("=")[0] for label in screen.X.columns}
    named = {model.weights_by, *model.covariates} & {"tissue", str(screen.tissues.name)}
    for name in sorted(named - stems, key=str):
        indicators = pd.get_dummies(screen.tissues, prefix=name, prefix_sep="=", dtype=float)
        # A feature that already marks one tissue would only share that tissue's effect with its copy.
        values, marks = X.to_numpy(), indicators.to_numpy()
        copies = np.any([(values == mark[:, None]).all(axis=0) for mark in marks.T], axis=0)
        X = pd.concat([X.loc[:, ~copies], indicators], axis=1)
        instead = f", in place of {listing(screen.X.columns[: len(copies)][copies])}" if copies.any() else ""
        account.note(f"Added {count(indicators.columns, 'indicator')} of {name} to the features{instead}.")
    return replace(screen, X=X)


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
        with atomic_path(file) as draft:
            np.save(draft, values)
    return pd.DataFrame(values, Y.index, Y.columns)


def given_groups(groups: Any, screen: Screen, account: Account) -> Groups:
    """The user's groups under the screen's labels. A drug that is in none becomes a group of its own."""
    found: Groups = {}
    for name, members in _named_lists(groups):
        if not isinstance(members, str | int) and not (
            np.iterable(members) and len(members := list(members))
        ):
            raise InputError(f"The group {name!r} must be a list of at least one drug, not {members!r}.")
        if name in found:
            raise InputError(f"Two groups are called {name!r}. Give each a name of its own.")
        found[name] = find_drugs(members, screen.Y.columns, screen.drug_info).tolist()
        if len(found[name]) > MAX_DRUGS:
            raise InputError(
                f"The group {name!r} has {len(found[name])} drugs, and a fit takes at most {MAX_DRUGS}. "
                "Split it, or leave groups out to have them found."
            )
    placed = pd.Index([drug for drugs in found.values() for drug in drugs])
    if placed.empty:
        raise InputError("groups is empty. Give at least one group, or leave it out to have them found.")
    if placed.has_duplicates:
        twice = placed[placed.duplicated()].unique()
        raise InputError(f"More than one group holds {listing(twice)}. Put each drug in one group.")
    rest = [drug for drug in screen.Y.columns if drug not in placed]
    if rest:
        account.note(f"Fitted alone the {count(rest, 'drug')} in none of the given groups: {listing(rest)}.")
    for drug in rest:
        found[free_name(str(drug), found)] = [drug]
    return found


def free_name(name: str, groups: Groups) -> str:
    return free_name(f"{name} alone", groups) if name in groups else name


def _named_lists(groups: Any) -> list[tuple[str, Any]]:
    if isinstance(groups, str | os.PathLike):
        try:
            groups = pd.read_csv(groups, sep=None, engine="python", dtype=str, encoding="utf-8-sig")
        except Exception as error:  # pandas and csv raise many kinds
            raise InputError(
                f"The groups in {groups} cannot be read ({error}). "
                "Give a CSV file with the columns drug and group."
            ) from None
    if isinstance(groups, pd.DataFrame):
        table = groups.rename(columns=lambda name: str(name).strip().lower())
        if not {"drug", "group"} <= set(table.columns):
            raise InputError(
                f"A table of groups needs the columns drug and group, not {listing(groups.columns)}."
            )
        groups = table.set_index("drug")["group"]
    if isinstance(groups, pd.Series):
        groups = {name: list(part.index) for name, part in groups.groupby(groups.to_numpy(), sort=False)}
    if isinstance(groups, Mapping):
        return [(str(name), members) for name, members in groups.items()]
    if not np.iterable(groups):
        raise InputError(
            f"groups must be lists of drugs, a dict of them, or a table of drug and group, not {groups!r}."
        )
    return [(str(number), members) for number, members in enumerate(groups, 1)]
