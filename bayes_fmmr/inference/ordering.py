"""An order of lines, features and drugs that depends on the data alone.

Random starts, folds and coordinate updates all follow the order of their input. Handing the engines this
one makes a seeded result the same however the user's tables were sorted.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_fmmr.data.scaling import Arrays, Scaling
from bayes_fmmr.model.outputs import Drawn
from bayes_fmmr.model.parameters import GATE_SUMS, SUMS, Variables, dimensions, packed_factor
from bayes_fmmr.model.penalty import Penalty
from bayes_fmmr.model.specification import Specification


@dataclass(frozen=True)
class Ordering:
    """The user's position of each line, design column and drug that an engine sees."""

    lines: np.ndarray  # only those with a response
    columns: np.ndarray
    drugs: np.ndarray
    first_feature: int

    @classmethod
    def of(cls, arrays: Arrays, scaling: Scaling, lines: pd.Index) -> "Ordering":
        design, first = arrays.design, arrays.first_feature
        by_responses = np.sin(np.nan_to_num(arrays.responses)).sum(axis=0)
        order = _sorted(lines, by_responses, np.einsum("ji,ji->i", design, design))
        order = order[~np.isnan(arrays.responses).all(axis=0)[order]]
        probe = np.zeros(len(lines))
        probe[order] = np.sin(np.arange(1.0, len(order) + 1) ** 2)
        labels = scaling.columns[: scaling.n_covariates].append([scaling.levels, scaling.features])
        columns = 1 + _sorted(labels, design[1:] @ probe, np.arange(1, len(design)) >= first)
        return cls(order, np.concatenate([[0], columns]), np.zeros(0, int), first).for_drugs(arrays, scaling)

    def for_drugs(self, arrays: Arrays, scaling: Scaling) -> "Ordering":
        """The same order of lines and columns, for the drugs of `arrays`."""
        return replace(
            self, drugs=_sorted(scaling.drugs, np.sin(np.nan_to_num(arrays.responses)).sum(axis=1))
        )

    def restored(self, drawn: Drawn, spec: Specification, n_lines: int) -> Drawn:
        """`drawn` in the user's order. Its variables change in place."""
        self.restore(drawn.variables, spec)
        for name in drawn.variables.keys() & {SUMS, GATE_SUMS}:
            drawn.variables[name] = self._on_all_lines(drawn.variables[name], n_lines)
        if drawn.log_odds is not None:
            drawn = replace(drawn, log_odds=drawn.log_odds[np.argsort(self.columns[self.first_feature :])])
        if drawn.held_out is not None:
            drawn = replace(
                drawn, held_out=self._on_all_lines(drawn.held_out[np.argsort(self.drugs)], n_lines)
            )
        return drawn

    def _on_all_lines(self, values: np.ndarray, n_lines: int) -> np.ndarray:
        """(..., line) in the user's order, with NaN for the lines that engines do not see."""
        result = np.full((*values.shape[:-1], n_lines), np.nan, values.dtype)
        result[..., self.lines] = values
        return result

    def apply(self, arrays: Arrays) -> Arrays:
        return arrays.take(self.lines, self.columns, self.drugs)

    def restore(self, variables: Variables, spec: Specification) -> None:
        """Put `variables` (chain, draw, ...) back in the user's order, in place to spare memory."""
        first = self.first_feature
        back = {"feature": np.argsort(self.columns[first:]), "covariate": np.argsort(self.columns[1:first])}
        back["drug"] = back["other_drug"] = np.argsort(self.drugs)
        for name, values in variables.items():
            for axis, dimension in enumerate(dimensions(name, spec), start=1):
                if dimension in back and len(back[dimension]) > 1:
                    _take_in_place(values, back[dimension], axis + 1)
        for name in variables.keys() & {"noise_factor", "effect_factor"}:
            q, packed = len(self.drugs), variables[name]
            factor = np.zeros((*packed.shape[:2], q, q))
            factor[(..., *np.tril_indices(q))] = packed
            factor = factor[..., back["drug"], :]
            variables[name] = packed_factor(factor @ np.swapaxes(factor, -1, -2))

    def restore_penalty(self, penalty: Penalty) -> Penalty:
        columns = np.argsort(self.columns)
        drugs = np.argsort(self.drugs)
        effect, anchor = (
            np.linalg.cholesky(f[drugs] @ f[drugs].T) for f in (penalty.effect_factor, penalty.anchor)
        )
        return penalty._replace(
            weights=penalty.weights[:, columns][:, :, drugs], effect_factor=effect, anchor=anchor
        )


def _take_in_place(values: np.ndarray, order: np.ndarray, axis: int) -> None:
    """Reorder an axis of (chain, draw, ...), a few draws at a time and as they lie in memory."""
    layout = [0, 1, *(2 + np.argsort([-stride for stride in values.strides[2:]], kind="stable"))]
    step = max(1, 200_000 // values[0, 0].size)
    for chain in values.transpose(layout):
        for start in range(0, len(chain), step):
            chain[start : start + step] = chain[start : start + step].take(order, axis=layout.index(axis) - 1)


def _sorted(labels: pd.Index, *keys: np.ndarray) -> np.ndarray:
    """Sort by the last key first. Rounding hides the order of summation, and labels settle ties."""
    return np.lexsort([np.array(labels.tolist(), dtype=str), *(np.round(key + 0.0, 7) for key in keys)])
