"""Each line's responses to the single drugs without their noise, and what two of them would do together.

A response is its fitted mean, plus the part of the rest that other drugs share. What is one drug's alone
counts as noise. A line is given one of two drugs by its posterior mean, and only then are the draws looked
at: taking the better of each two draws would turn doubt into gain.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from bayes_fmmr.data.arms import same_mechanism, untreated_arm
from bayes_fmmr.data.drugs import find_drugs
from bayes_fmmr.errors import InputError
from bayes_fmmr.results.pairs.measured import FEWEST_LINES, Measured
from bayes_fmmr.results.tables import cached
from bayes_fmmr.statistics.factors import shared_parts
from bayes_fmmr.statistics.marginal import Stratification

DRAWS = 128
LEAST_SHARE = 0.05  # of the lines: between its own batches, one drug seems to gain about as much
_ALIKE = 0.9  # a correlation of two drugs' effects, without noise, that makes them one mechanism
_MEASUREMENTS = 16  # simulated for each draw, for the ends of an interval


@dataclass(frozen=True)
class SingleAgents:
    """Arrays have the drugs first, and are turned so that high is sensitive."""

    measured: Measured
    drugs: pd.Index  # the columns that are no combinations
    draws: np.ndarray  # (drug, draw, line)
    fitted: np.ndarray  # (drug, some draws, line): the part that features and clusters give
    noise: np.ndarray  # (drug,)
    complete: np.ndarray  # (drug, line): as measured, with one guess at each gap and limit
    is_map: bool

    @classmethod
    def of(cls, measured: Measured, fitted: np.ndarray, is_map: bool) -> "SingleAgents":
        """`fitted` is (some draws, line, column) in the user's units."""
        alone = ~measured.responses.columns.isin(list(measured.combinations))
        Y = measured.sign * measured.responses.to_numpy()[:, alone]
        sides = measured.sign * measured.sides[:, alone]
        fitted = measured.sign * fitted[:DRAWS, :, alone].astype(np.float32)
        rng = np.random.default_rng(0)
        draws, noise = shared_parts(Y, fitted, sides, DRAWS, rng)
        guess = draws[-1] + noise * rng.standard_normal(Y.shape)
        complete = np.where(np.isnan(Y) | (sides * (guess - Y) > 0), guess, Y).T
        draws, fitted = (np.ascontiguousarray(each.transpose(2, 0, 1)) for each in (draws, fitted))
        return cls(measured, measured.responses.columns[alone], draws, fitted, noise, complete, is_map)

    def position(self, drug: Any) -> int:
        label = find_drugs([drug], self.measured.responses.columns, self.measured.drug_info)[0]
        if label not in self.drugs:
            raise InputError(f"{label} is a combination. Name a single drug; measured_pairs() has this one.")
        return int(self.drugs.get_indexer(pd.Index([label]))[0])

    def baseline(self, untreated: Any) -> tuple[int | None, Any, float | None]:
        """The position of the untreated arm, or else its level; and the `Measured.full_effect`."""
        if untreated is None:
            return None, None, None
        column, level = untreated_arm(untreated, self.measured.responses.columns, self.measured.drug_info)
        control = None if column is None else self.position(column)
        return control, self.measured.sign * level, self.measured.full_effect(untreated)

    def together(self, first: np.ndarray, second: np.ndarray, base: Any, full: float | None) -> np.ndarray:
        """The response to two drugs that act independently, from an untreated `base`: Bliss's rule.

        `full` is the `Measured.full_effect`. The arrays broadcast.
        """
        if full is None:
            return first + second - base
        top = self.measured.sign * full
        alive = np.maximum(top - base, 0.05 * np.mean(top - base))
        return top - np.maximum(top - first, 0) * np.maximum(top - second, 0) / alive

    @cached_property
    def same_mechanism(self) -> np.ndarray:
        """(drug, drug) by their names or targets. Such drugs compete for one effect, and do not add."""
        return same_mechanism(self.drugs, self.measured.drug_info)

    @cached_property
    def specific(self) -> "SingleAgents":
        """Without the leading component of the shared parts, which is general sensitivity.

        With it, a drug that does nothing would serve the lines that are frail under any drug. An untreated
        level does the same job where there is one.
        """
        turn = np.arange(DRAWS) % self.fitted.shape[1]
        spread = self.complete.std(axis=1).clip(1e-12)
        mean = (self.draws.mean(axis=1) - self.fitted[:, turn].mean(axis=1)) / spread[:, None]
        leading = np.linalg.svd(mean, full_matrices=False)[0][:, 0]
        weights, loadings = ((leading * each).astype(np.float32) for each in (1 / spread, spread))
        general = np.tensordot(weights, self.draws, 1) - np.tensordot(weights, self.fitted, 1)[turn]
        return replace(self, draws=self.draws - loadings[:, None, None] * general)

    @cached
    def bars(self, share: float) -> np.ndarray:
        """(drug,) what the most sensitive `share` of all lines reach, as measured and without noise.

        By the first, a drug that is all noise has no responders. By the second, none has more than its share.
        """
        without_noise = np.quantile(self.draws[:, ::8], 1 - share, axis=(1, 2))
        return np.maximum(np.quantile(self.complete, 1 - share, axis=1), without_noise)

    def as_new(self, drug: int, fitted: np.ndarray) -> np.ndarray:
        """(draw, line) for new lines with these `fitted` draws. Each borrows fitted lines' shared parts."""
        own, turn = self.fitted[drug], np.arange(DRAWS)
        lenders = np.random.default_rng(0).choice(np.flatnonzero(self.tested.any(axis=0)), DRAWS)
        shared = self.draws[drug, turn, lenders] - own[turn % len(own), lenders]
        return self.measured.sign * fitted[turn % len(fitted)] + (shared - shared.mean())[:, None]

    @cached_property
    def tested(self) -> np.ndarray:
        """(drug, line)"""
        return self.measured.responses[self.drugs].notna().to_numpy().T

    @cached
    def alike(self, control: int | None) -> np.ndarray:
        """(drug, drug): of one mechanism, by the table of drugs or by their effects in all lines."""
        total = np.zeros((len(self.drugs),) * 2)
        some = range(0, DRAWS, 8)
        for draw in some:
            effects = self.draws[:, draw] - (0 if control is None else self.draws[control, draw])
            effects = effects - effects.mean(axis=1, keepdims=True)
            effects /= np.linalg.norm(effects, axis=1, keepdims=True).clip(1e-30)
            total += effects @ effects.T
        return self.same_mechanism | (total >= _ALIKE * len(some))


def pair_table(
    agents: SingleAgents,
    lines: np.ndarray,
    untreated: Any,
    drug: int | None,
    share: float,
    least_gain: float,
    level: float,
    error_rate: float,
) -> pd.DataFrame:
    """`PairAnswers.pairs`. The Bayesian bootstrap weighs lines or patients, to speak of others too."""
    control, base, full = agents.baseline(untreated)
    usable = agents.drugs.isin(agents.measured.single_drugs) & (np.arange(len(agents.drugs)) != control)
    if usable.sum() < 2:
        raise InputError(f"A pair takes two single drugs, and there is {usable.sum()}. Fit more drugs.")
    if drug is not None and not usable[drug]:
        raise InputError(f"{agents.drugs[drug]} is the untreated arm. Name a drug.")
    patients = Stratification.of(len(lines), None, agents.measured.groupings).patients
    patients = pd.factorize(patients[lines])[0]
    weights = np.random.default_rng(0).dirichlet(np.ones(patients.max() + 1), DRAWS)[:, patients]
    weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
    weights += 1 / lines.sum() - weights.mean(axis=0)  # so that the weights add doubt and move no mean
    draws = agents.draws.compress(lines, axis=2)
    alike = agents.alike(control)
    tested = agents.tested[:, lines]
    if untreated is None:
        bars = agents.bars(share).astype(np.float32)[:, None, None]
        preference = _z_scores(draws - bars)
        weighted = (draws > bars) * weights
    else:
        preference = draws.mean(axis=1)
        weighted = draws * weights
    alone, parts = weighted.sum(axis=2), []
    for a in np.flatnonzero(usable)[:-1] if drug is None else [drug]:
        others = usable & (np.arange(len(usable)) > a if drug is None else np.arange(len(usable)) != a)
        b = slice(a + 1 if drug is None else 0, None)  # a slice copies nothing
        takes = (preference[b] > preference[a]).astype(np.float32)
        both = (1 - takes) @ weighted[a].T + (weighted[b] @ takes[:, :, None])[:, :, 0]
        if untreated is not None:
            if full is None:  # sums pass through the mean over lines
                added = alone[a] + alone[b] - (base if control is None else alone[control])
            else:
                by_line = agents.together(
                    draws[a], draws[b], base if control is None else draws[control], full
                )
                added = np.sum(by_line * weights, axis=2)
            both = np.where(agents.same_mechanism[a, b, None], both, added)
        gain = both - np.maximum(alone[a], alone[b])
        rows = [np.full(len(both), a), np.arange(len(usable))[b], both.mean(1), both.std(1)]
        parts.append(
            np.array([*rows, gain.mean(1), gain.std(1), np.sum(tested[a] & tested[b], 1)])[:, others[b]]
        )
    first, second, combined, combined_sd, gain, gain_sd, n = np.hstack(parts)
    first = first.astype(int)
    second = second.astype(int)
    each = alone.mean(axis=1, dtype=float)
    if drug is None:
        first, second = np.where(each[first] >= each[second], [first, second], [second, first])
    sign = 1 if untreated is None else agents.measured.sign
    reach = np.nan if agents.is_map else norm.ppf((1 + level) / 2)
    p_smaller = norm.sf((gain - least_gain) / gain_sd.clip(1e-12)) * (np.nan if agents.is_map else 1)
    fair = ~alike[first, second] & (n >= min(FEWEST_LINES, lines.sum()))
    ends = sign * combined + np.array([[-reach], [reach]]) * combined_sd
    table = pd.DataFrame(
        {
            "drug": agents.drugs[first],
            "partner": agents.drugs[second],
            "alone": sign * (combined - gain),
            "combined": sign * combined,
            "gain": gain,
            "lower": gain - reach * gain_sd,
            "upper": gain + reach * gain_sd,
            "probability": 1 - p_smaller,
            "confident": fair & (n >= FEWEST_LINES) & (p_smaller <= error_rate / len(gain)),
            "alike": alike[first, second],
            "tested": n.astype(int),
            "drug_alone": sign * each[first],
            "partner_alone": sign * each[second],
        }
    )
    table["combined_lower"], table["combined_upper"] = ends.clip(0, 1) if untreated is None else ends
    order = np.lexsort([-combined, gain < least_gain, ~fair, ~table["confident"]])
    return table.iloc[order].reset_index(drop=True)


def pair_by_line(
    agents: SingleAgents,
    pair: tuple[int, int],
    draws: np.ndarray,
    base: Any,
    full: float | None,
    share: float,
    level: float,
) -> dict[str, np.ndarray]:
    """The columns of `PairAnswers.predict_pair`, from `draws` (2, draw, line) of the pair's two drugs.

    `base` is the untreated level or its draws (draw, line), and None if there is none. `full` is the
    `Measured.full_effect`.
    """
    margins = draws - agents.bars(share)[list(pair), None, None]
    noise = agents.noise[list(pair)]
    chances = np.mean(margins > 0, axis=1)
    lines = np.arange(draws.shape[2])
    if base is None:
        spread = agents.complete[list(pair)].std(axis=1)
        draws = margins / spread[:, None, None]
        noise = noise / spread
    better = draws.mean(axis=1).argmax(axis=0)
    combined, sd = draws[better, :, lines].T, noise[better]
    if base is not None and not agents.same_mechanism[pair]:
        combined = agents.together(draws[0], draws[1], base, full)
        sd = np.sqrt(np.mean(noise**2))
    sign, errors = agents.measured.sign, np.random.default_rng(0).standard_normal((_MEASUREMENTS, DRAWS, 1))
    measurements = combined + sd * errors
    if full is not None:
        measurements = np.minimum(measurements, sign * full)
    lower, upper = np.quantile(sign * measurements, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1))
    return {
        "combined": sign * combined.mean(axis=0, dtype=float),
        "lower": lower,
        "upper": upper,
        "drug_alone": sign * draws[0].mean(axis=0, dtype=float),
        "partner_alone": sign * draws[1].mean(axis=0, dtype=float),
        "responds": chances[_z_scores(margins).argmax(axis=0), lines],
        "serves": np.array(["neither", "drug", "partner", "both"], object)[[1, 2] @ (chances > 0.5)],
    }


def _z_scores(margins: np.ndarray) -> np.ndarray:
    """(drug, line) from (drug, draw, line): it rises with the probability of passing the bar."""
    return margins.mean(axis=1) / margins.std(axis=1).clip(1e-12)
