"""A new compound that borrows from a screen of many drugs.

The compound's few lines say which blend of those drugs it is like. That blend is known on all their lines, so
its effects can be fitted there. The user's model fits what the blend's predictions leave over, and the two
posteriors' effects add up to an ordinary fit.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from bayes_fmmr.data.account import Account, count, listing
from bayes_fmmr.data.labels import positions
from bayes_fmmr.data.matching import match_labels
from bayes_fmmr.data.scaling import BINARY, Arrays, Scaling
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import FitWarning, InputError, InputWarning
from bayes_fmmr.fitting.arguments import prepare
from bayes_fmmr.fitting.fit import Fit
from bayes_fmmr.fitting.similar import FEWEST_LINES, likeness, shared_rows, standard_scores
from bayes_fmmr.model.outputs import Drawn
from bayes_fmmr.model.parameters import MARKS
from bayes_fmmr.model.specification import Specification
from bayes_fmmr.results.assembly import assemble
from bayes_fmmr.results.predictions.held_out import PARTS, Background, held_out_parts
from bayes_fmmr.results.record import Borrowed, Record
from bayes_fmmr.statistics.draws import INTERVAL, summary
from bayes_fmmr.statistics.kinds import is_binary
from bayes_fmmr.statistics.likeness import blend, held_out_blends, log_odds_of_likeness
from bayes_fmmr.statistics.regression import ratio
from bayes_fmmr.statistics.ridge import Ridge, narrowed

Sample = Callable[[Screen], Fit]
_NEAREST = 5
_LEAST_ODDS = 2.0  # for borrowing. Unrelated screens pass about once in fifteen, and then lend little.
_NEARLY_SURE = 0.1  # an lfsr below which a borrowed effect could become a call
_SAME_ORDER = 0.98  # a rank correlation that two screens of one drug do not reach
_FILLINGS = 3  # rounds of predicting the reference's gaps


@dataclass(frozen=True)
class _Loan:
    record: Record  # of the blend, in the compound's units
    parts: np.ndarray  # (part, line) its held-out predictions at the compound's lines, centred


def sample_with_reference(
    spec: Specification, X: Any, Y: Any, reference: Screen, sample_own: Sample, sample_blend: Sample
) -> Fit:
    if not spec.intercept or (spec.is_mixture and not spec.shared):
        raise InputError(
            "A reference lends effects that all lines share. Use intercept=True and shared=True."
        )
    screen, scaling, arrays = prepare(spec, X, Y)
    account = Account(list(screen.account))
    rows = shared_rows(screen, reference, account)
    reference = _without_copies(screen, reference, rows, account)
    nearest = likeness(screen, reference, rows, INTERVAL).dropna(subset="similarity")
    X, tissues, rows = _all_lines(screen, scaling, reference, rows, account)
    scores = np.pad(
        standard_scores(reference), [(0, len(X) - len(reference.Y)), (0, 0)], constant_values=np.nan
    )
    known = ~np.isnan(scores).all(axis=1)
    columns = _background(X)
    predicted = _predicted(columns, scores)
    measured = np.where(np.isnan(scores), predicted, scores)
    # What fills a gap must not have seen the compound's lines, or the blend would spread their noise.
    strangers = scores.copy()
    strangers[rows[screen.Y.notna().any(axis=1)]] = np.nan
    filled = np.where(np.isnan(scores), _predicted(columns, strangers), scores)
    blends = [_blend(screen.Y[drug], measured[rows], account) for drug in screen.Y]
    told = account.close()
    loans = dict[int, _Loan]()

    screened = screen.Y.notna().any(axis=1).to_numpy()
    residuals = screen.Y.to_numpy(copy=True)
    for d, found in enumerate(blends):
        if found is not None:
            weights, without_each = found
            blended = pd.DataFrame({"blend": np.where(known, filled @ weights, np.nan)}, X.index)
            record = _quietly(sample_blend, X, blended, tissues=tissues)
            parts = _held_out(record)[:, 0, rows] * record.scaling.drug_scale[0]
            # A line's own response also had a say in the blend.
            parts[PARTS.index("background")] += np.sum(predicted[rows] * (without_each - weights), axis=1)
            loans[d] = _Loan(record, parts - parts[:, screened].mean(axis=1, keepdims=True))
            residuals[:, d] -= loans[d].parts.sum(axis=0)
    carried = ("high_is_sensitive", "tissues", "drug_info", "sample_groups", "line_names", "nouns", "bounds")
    details = {name: getattr(screen, name) for name in carried}
    own = _quietly(
        sample_own,
        screen.X,
        pd.DataFrame(residuals, *screen.Y.axes),
        censored=screen.censored.to_numpy(),
        **details,
    )
    lent = np.isin(np.arange(len(blends)), list(loans))
    record = _joined(own, loans, screen, arrays) if loans else own
    nearest = nearest.groupby("drug", sort=False).head(_NEAREST).reset_index(drop=True)
    borrowed = Borrowed(measured[rows].astype(np.float32), predicted[rows].astype(np.float32), lent, nearest)
    run = record.run | {"reference": f"{count(reference.Y.columns, 'drug')} in {count(known.sum(), 'line')}"}
    return Fit(replace(record, account=told, borrowed=borrowed, run=run))


def _held_out(record: Record) -> np.ndarray:
    """A copy of `held_out_parts`, which a fresh posterior always has."""
    return np.array(held_out_parts(record), float)


def _without_copies(screen: Screen, reference: Screen, rows: np.ndarray, account: Account) -> Screen:
    """The reference without drugs that repeat a compound's own measurements, under any name or unit."""
    theirs = reference.Y.iloc[rows[rows >= 0]].set_axis(screen.Y.index[rows >= 0])
    copies = [
        name
        for name, values in theirs.items()
        if any(
            abs(values.corr(ours, "spearman", min_periods=FEWEST_LINES)) > _SAME_ORDER
            for _, ours in screen.Y.items()
            if values[ours.notna()].nunique() > 1
        )
    ]
    if not copies:
        return reference
    told = f"The reference's {listing(copies)} repeats the screen's own measurements"
    if len(copies) == reference.Y.shape[1]:
        raise InputError(f"{told}, and it has no other drug. Give a screen of other drugs.")
    account.warn(f"{told}, and was left out.")
    return reference.select(reference.Y.columns.drop(copies))


def _quietly(sample: Sample, X: pd.DataFrame, Y: pd.DataFrame, **fields: Any) -> Record:
    """Its warnings would be of tables that the user never saw. The whole fit is checked afterwards."""
    with warnings.catch_warnings():
        for category in (FitWarning, InputWarning):
            warnings.simplefilter("ignore", category)
        record = sample(Screen(X, Y, **fields)).record
    if record.run.get("interrupted"):
        raise KeyboardInterrupt
    return record


def _all_lines(
    screen: Screen, scaling: Scaling, reference: Screen, rows: np.ndarray, account: Account
) -> tuple[pd.DataFrame, pd.Series | None, np.ndarray]:
    """The shared features and the tissues of the reference's lines, followed by the screen's other lines.

    Also gives where each line of the screen stands among them.
    """
    features = scaling.features[scaling.column_sd[scaling.n_covariates :] > 0]
    columns = positions(features, reference.X.columns)
    if (columns < 0).all():
        raise InputError(
            f"The reference has none of the screen's features ({listing(features, 3)}), but "
            f"{listing(reference.X.columns, 3)}. Read both with the same files of features."
        )
    if len(lacking := features[columns < 0]):
        account.warn(
            f"The reference lacks {count(lacking, 'feature')}, which borrow nothing: {listing(lacking)}."
        )
    features = features[columns >= 0]
    ours = screen.filled[features].to_numpy()
    theirs = reference.filled.to_numpy()[:, columns[columns >= 0]]
    assert scaling.column_sources is not None
    _check_alike(ours, theirs, rows, scaling.column_sources[scaling.columns.get_indexer(features)] > BINARY)
    new, tissues = rows < 0, None
    account.note(f"The reference has {np.count_nonzero(~new):,} of the screen's {count(rows, 'line')}.")
    if screen.tissues is not None and reference.tissues is not None and scaling.types is not None:
        tissues = pd.concat([reference.tissues, screen.tissues[new]], ignore_index=True)
    X = pd.DataFrame(np.vstack([theirs, ours[new]]), columns=features, copy=False)
    return X, tissues, np.where(new, len(theirs) + np.cumsum(new) - 1, rows)


def _check_alike(ours: np.ndarray, theirs: np.ndarray, rows: np.ndarray, graded: np.ndarray) -> None:
    """An effect carries over only if a feature has one scale, and a label one line, in both screens."""
    if not (graded := graded & (np.ptp(theirs, axis=0) > 0)).any():
        return
    ours, theirs = (
        (X[:, graded] - theirs[:, graded].mean(axis=0)) / theirs[:, graded].std(axis=0)
        for X in (ours, theirs)
    )
    shift = np.median(np.abs(ours.mean(axis=0)))
    spread = np.median(ours.std(axis=0))
    if shift > 2 or not 0.4 < spread < 2:  # the lines of one cancer type stay well within these
        raise InputError(
            f"The screen's features are not on the reference's scale: the median one has {spread:.2g} times "
            f"the SD, and a mean that is {shift:.2g} SDs away. Read both with the same files of features."
        )
    shared = rows >= 0
    if shared.any() and np.median(np.mean(np.square(ours[shared] - theirs[rows[shared]]), axis=0)) > 1:
        raise InputError(
            "Lines with the same label have unrelated features in the screen and in the reference. Label the "
            "lines of both with their IDs, and read both with the same files of features."
        )


def _background(X: pd.DataFrame) -> np.ndarray:
    """(line, axis) the columns of a ridge regression whose background is as large as the noise."""
    values = X.to_numpy()
    spreads = np.where(is_binary(values), 0.5, values.std(axis=0))  # as under the marker prior
    columns = narrowed(ratio(values - values.mean(axis=0), spreads).astype(np.float32))
    return columns * np.sqrt(len(X)) / np.linalg.norm(columns)


def _predicted(columns: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """(line, drug) each drug's score from the features and the other lines."""
    ridge = Ridge(columns, 1.0 - np.isnan(scores).all(axis=1))
    filled = np.nan_to_num(scores)
    for _ in range(_FILLINGS):
        filled = np.where(np.isnan(scores), ridge.fitted(filled), scores)
    return ridge.held_out(filled)


def _blend(responses: pd.Series, drugs: np.ndarray, account: Account) -> tuple[np.ndarray, np.ndarray] | None:
    """The weights (drug,), and those (line, drug) found without each line. None if they predict nothing."""
    lines = responses.notna().to_numpy()
    y = responses.dropna().to_numpy()
    if len(y) >= FEWEST_LINES and log_odds_of_likeness(drugs[lines], y) > np.log(_LEAST_ODDS):
        weights = blend(drugs[lines], y)
        without_each = np.tile(weights, (len(drugs), 1))
        without_each[lines] = held_out_blends(drugs[lines], y)
        return weights, without_each
    account.warn(
        f"{responses.name} borrows nothing: in its {count(y, 'line')}, none of the reference's drugs is more "
        "like it than chance would make one. Test more of the reference's lines, or leave the reference out."
    )
    return None


def _joined(own: Record, loans: dict[int, _Loan], screen: Screen, arrays: Arrays) -> Record:
    """The fit of what was left over, with the borrowed effects added draw by draw."""
    scaling = own.scaling
    variables = {name: values.copy() for name, values in own.free_variables.items()}
    background = Background.of(own)
    held_out = _held_out(own)
    residuals = background.arrays.responses - background.rest.mean(axis=0)
    shared = (
        variables["shared_coefficients"] if own.spec.has_shared_term else variables["coefficients"][:, :, 0]
    )
    marks, rng = None, np.random.default_rng(own.run["seed"])
    if own.marks is not None:
        marks = variables[MARKS] = own.marked(own.positions).reshape(shared.shape)
    for d, loan in loans.items():
        theirs = loan.record
        draws = np.arange(own.n_draws) * theirs.n_draws // own.n_draws
        to_ours = scaling.column_scale / scaling.drug_scale[d]
        features = scaling.features.get_indexer(theirs.scaling.features)
        effects = theirs.pooled("coefficients")[draws, 0, :, 0] * theirs.feature_units[:, 0]
        effects *= to_ours[scaling.n_covariates + features]
        kept = _inherited(effects, arrays.features[features], residuals[d], rng)
        shared[:, :, features, d] += (effects * kept).reshape(*shared.shape[:2], -1)
        if marks is not None:
            marked = theirs.marked(theirs.positions)[draws, :, 0] & kept
            marks[:, :, features, d] |= marked.reshape(*shared.shape[:2], -1)
        if scaling.types is not None and theirs.scaling.types is not None:
            types = match_labels(scaling.types.levels, theirs.scaling.types.levels)
            here = scaling.type_positions[types >= 0]
            there = theirs.scaling.type_positions[types[types >= 0]]
            levels = theirs.pooled("covariate_effects")[draws, :, 0][:, there]
            levels = levels * theirs.scaling.effect_units[there, 0] * to_ours[here]
            variables["covariate_effects"][:, :, here, d] += levels.reshape(*shared.shape[:2], -1)
        held_out[:, d] += loan.parts / scaling.drug_scale[d]
    for prefix, axis in (("", 2), ("gate_", 3)):  # `assemble` takes patients and batches among the covariates
        names = [
            name for name in (f"{prefix}covariate_effects", f"{prefix}group_levels") if name in variables
        ]
        if names:
            variables[f"{prefix}covariate_effects"] = np.concatenate(
                [variables.pop(name) for name in names], axis
            )
    arrays = replace(arrays, responses=scaling.scaled_responses(screen.Y.to_numpy()))
    record = assemble(own.spec, screen, scaling, arrays, Drawn(variables, stats=own.sample_stats), own.run)
    return replace(record, held_out=held_out.astype(np.float32))


def _inherited(
    effects: np.ndarray, X: np.ndarray, residuals: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(draw, feature) whether the compound has each of the blend's `effects`.

    Drugs can be alike without sharing a marker. So an effect that the blend surely has starts at even odds,
    and the compound's own lines decide. `residuals` (line,) is what the borrowing leaves of their responses.
    """
    mean, *_, lfsr = summary(effects, INTERVAL)
    sure = np.flatnonzero(lfsr < _NEARLY_SURE)
    lines = ~np.isnan(residuals)
    kept = np.ones(effects.shape, bool)
    terms = mean[sure, None] * X[sure][:, lines]
    residuals = residuals[lines] - residuals[lines].mean()
    terms -= terms.mean(axis=1, keepdims=True)
    log_odds = (terms @ residuals + np.square(terms).sum(axis=1) / 2) / np.var(residuals)
    kept[:, sure] = rng.random((len(effects), len(sure))) < expit(log_odds)
    return kept
