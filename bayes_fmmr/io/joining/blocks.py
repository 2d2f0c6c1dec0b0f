"""Several tables of features, for the same lines and side by side."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.values import text_columns
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.features.shapes import Features
from bayes_fmmr.io.joining.line_ids import Lines


def place_rows(features: Features, places: np.ndarray, lines: Lines, account: Account) -> Features:
    """Index the values by their lines' places in `lines`, averaging rows that stand for the same line."""
    rows = features.rows
    strangers = rows.ids.iloc[places < 0, 0].unique()
    if len(strangers):
        account.warn(
            f"{rows.name}: left out {count(strangers, 'line')} absent from {lines.source}: "
            f"{listing(strangers)}."
        )
    # Strangers get places below zero, which no one asks for. Dropping them here would copy the table.
    values = rows.values.set_axis(np.where(places >= 0, places, -1 - np.arange(len(places))))
    if not values.index.is_unique:
        repeated = values.index.duplicated(keep=False)
        names = lines.labels[values.index[repeated].unique()]
        account.warn(
            f"{rows.name}: merged the repeated profiles of {count(names, 'line')}: {listing(names)}."
        )
        words = values.columns[text_columns(values)]
        numbers = values.loc[repeated].drop(columns=words).groupby(level=0)
        merged = numbers.max() if features.listed else numbers.mean()
        merged[words] = values.loc[repeated, words].groupby(level=0).first()
        values = pd.concat([values.loc[~repeated], merged[values.columns]]).loc[values.index.unique()]
    tissues = (
        None if rows.tissues is None else rows.tissues.set_axis(places).loc[~pd.Index(places).duplicated()]
    )
    return replace(features, rows=replace(rows, values=values, tissues=tissues))


def shared_places(
    blocks: list[Features], labels: pd.Index, keep_unlisted: bool, account: Account
) -> np.ndarray:
    """The places of the lines that every file has: in the order of the first matrix, else sorted by label."""
    kept = np.ones(len(labels), bool)
    for block in blocks:
        absent = kept & ~np.isin(np.arange(len(labels)), block.rows.values.index)
        lines = f"{count(absent.sum(), 'line')} absent from {block.rows.name}"
        if absent.any() and block.listed and keep_unlisted:
            account.note(f"Took {lines} to have no mutations: {listing(labels[absent])}.")
        elif absent.any():
            remedy = (
                " If they were sequenced and have no mutations, set keep_unlisted." if block.listed else ""
            )
            account.warn(f"Dropped {lines}: {listing(labels[absent])}.{remedy}")
            kept &= ~absent
    if not kept.any():
        names = listing([block.rows.name for block in blocks])
        raise InputError(
            f"{names} have no lines in common. Each file must hold more features of the same lines."
        )
    order = next((block.rows.values.index.to_numpy() for block in blocks if block.ordered), labels.argsort())
    order = order[order >= 0]
    return order[kept[order]]


def side_by_side(
    blocks: list[Features], places: np.ndarray, account: Account
) -> tuple[pd.DataFrame, list[str]]:
    """All the features, and the tags that set apart names shared by files, as in `TP53 [expression]`."""
    frames: list[pd.DataFrame] = []
    for block in blocks:
        frame = block.rows.values.reindex(places, fill_value=0.0)
        if block.listed and not (present := frame.to_numpy().any(axis=0)).all():
            account.note(
                f"{block.rows.name}: left out {count((~present).sum(), 'gene')} altered in none of "
                "these lines."
            )
            frame = frame.loc[:, present]
        for earlier in frames:
            shared = frame.columns.intersection(earlier.columns)
            same = shared if frame[shared].equals(earlier[shared]) else shared[text_columns(frame[shared])]
            same = [name for name in same if frame[name].equals(earlier[name])]
            if same:
                account.note(
                    f"{block.rows.name}: left out {listing(same)}, as an earlier file has the same values."
                )
                frame = frame.drop(columns=same)
        frames.append(frame)
    uses = Counter(name for frame in frames for name in frame.columns.tolist())
    tags: list[str] = []
    for number, (block, frame) in enumerate(zip(blocks, frames, strict=True)):
        if len(frames) > 1 and any(uses[name] > 1 for name in frame.columns):
            tag = block.rows.name.partition("#")[2] or block.rows.name.partition(".")[0]
            tags.append(f" [{tag} {number + 1}]" if f" [{tag}]" in tags else f" [{tag}]")
            names = [name + tags[-1] if uses[name] > 1 else name for name in frame.columns]
            frames[number] = frame.set_axis(names, axis=1)
    if tags:
        clashes = [name for name, n in uses.items() if n > 1]
        account.note(
            f"Told apart {count(clashes, 'name')} used in several files, as in '{clashes[0]}{tags[0]}'."
        )
    return (pd.concat(frames, axis=1) if len(frames) > 1 else frames[0]), tags
