"""Groups of drugs: their names, and those that the user gives."""

import os
from collections.abc import Mapping
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.drugs import find_drugs
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.fitting.arguments import MAX_DRUGS

Groups = dict[str, list[Any]]  # each group's drugs, by its name
_RELATIVES = 100  # groups: thousands that are alike only by chance would outweigh the few true relatives


def nearest_groups(groups: Groups, similarity: pd.DataFrame) -> sparse.csc_array:
    """(group, group): the mean `similarity` of two groups' drugs. A column has only its group's nearest."""
    positions = [similarity.index.get_indexer(pd.Index(drugs)) for drugs in groups.values()]
    sizes = np.array([len(each) for each in positions])
    order = np.concatenate(positions)
    starts = np.cumsum(sizes) - sizes
    values = similarity.to_numpy()
    n_kept = min(_RELATIVES, len(groups))
    rows = np.empty((len(groups), n_kept), int)
    kept = np.empty((len(groups), n_kept))
    for g, own in enumerate(positions):
        means = np.add.reduceat(values[own].mean(axis=0)[order], starts) / sizes
        rows[g] = np.argpartition(-means, n_kept - 1)[:n_kept]
        kept[g] = means[rows[g]]
    columns = np.arange(len(groups)).repeat(n_kept)
    return sparse.csc_array((kept.ravel(), (rows.ravel(), columns)), shape=(len(groups), len(groups)))


def name_groups(families: list[list[np.ndarray]], drugs: pd.Index) -> dict[str, Groups]:
    """From the positions in each group of each family. Group "2a" is the largest of the second largest."""
    families = sorted(families, key=lambda groups: _precedence(np.concatenate(groups)))
    return {str(number): name_family(number, groups, drugs) for number, groups in enumerate(families, 1)}


def name_family(number: int, groups: list[np.ndarray], drugs: pd.Index) -> Groups:
    ordered = enumerate(largest_first(groups))
    return {f"{number}{_letters(i)}": drugs[np.sort(members)].tolist() for i, members in ordered}


def _letters(position: int) -> str:
    """As a spreadsheet names its columns: a to z, then aa, ab and so on."""
    rounds, letter = divmod(position, len(ascii_lowercase))
    return (_letters(rounds - 1) if rounds else "") + ascii_lowercase[letter]


def largest_first(parts: list[np.ndarray]) -> list[np.ndarray]:
    return sorted(parts, key=_precedence)


def _precedence(part: np.ndarray) -> tuple[int, int]:
    return -len(part), part.min()


def given_groups(groups: Any, screen: Screen, account: Account) -> Groups:
    """The user's groups under the screen's labels. A drug that is in none becomes a group of its own."""
    found: Groups = {}
    for name, members in _named_lists(groups):
        members = [members] if isinstance(members, str | int) else members
        if not np.iterable(members) or not len(members := list(members)):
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
