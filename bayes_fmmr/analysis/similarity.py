"""The paper's grouping: families of drugs by their fits' memberships, then groups by their coefficients.

Neither measure of similarity changes when clusters are renumbered.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import cut_tree, fcluster, linkage
from scipy.spatial.distance import squareform

from bayes_fmmr.analysis.group_fit import Summary
from bayes_fmmr.analysis.groups import Groups, largest_first, name_family
from bayes_fmmr.data.account import Account, count, listing

Fits = dict[Any, Summary]  # for each drug, a fit that holds it
MOST_PAIRED = 1000  # drugs: tables of all the pairs of more would take longer than the fits
_NEAREST = 20
_NEGLIGIBLE = 0.1  # how far the features move a typical line, in noise standard deviations
# Preferences: a drug that is less like every exemplar than this stays alone. The usual one, the median of the
# similarities at hand, would split a family however alike its drugs, and join drugs however unlike.
_CHANCE_LINES = 15  # memberships: this over the number of lines, which unrelated fits rarely reach
_LEAST_COSINE = 0.1  # coefficients
_DAMPINGS, _MAX_ITERATIONS = (0.7, 0.9, 0.97), 5000


@dataclass(frozen=True)
class Similarity:
    """Drugs x drugs.

    The first two are empty for more than `MOST_PAIRED` drugs that their fits did not group.
    """

    memberships: pd.DataFrame
    coefficients: pd.DataFrame
    responses: pd.DataFrame  # correlations without the factors that most drugs share

    @classmethod
    def of(cls, fits: Fits, responses: pd.DataFrame, compare_fits: bool) -> "Similarity":
        drugs = pd.Index(sorted(fits, key=str))  # the order of the columns must not matter
        responses = responses.reindex(index=drugs, columns=drugs)
        if not compare_fits:
            return cls(pd.DataFrame(), pd.DataFrame(), responses)
        fits = {drug: fits[drug] for drug in drugs}
        memberships = pd.DataFrame(membership_similarity(fits), drugs, drugs)
        return cls(memberships, pd.DataFrame(coefficient_similarity(fits), drugs, drugs), responses)

    def pairs(self) -> pd.DataFrame:
        """A row for each two drugs; in a large screen, for each drug and each of its nearest others."""
        drugs = self.responses.index
        if len(drugs) <= MOST_PAIRED:
            first, second = np.triu_indices(len(drugs), 1)
        else:
            # Copied, or each would keep a whole row's order in memory.
            nearest = [
                np.argpartition(-row, _NEAREST)[: _NEAREST + 1].copy() for row in self.responses.to_numpy()
            ]
            pairs = np.array([np.arange(len(drugs)).repeat(_NEAREST + 1), np.concatenate(nearest)])
            first, second = pairs[:, pairs[0] != pairs[1]]
        values = {name: table.to_numpy()[first, second] for name, table in vars(self).items() if len(table)}
        return pd.DataFrame({"drug": drugs[first], "other_drug": drugs[second], **values})


def membership_similarity(fits: Fits) -> np.ndarray:
    """(drug, drug): the RV coefficient of the responsibilities, over the lines that both fits saw.

    With Z (line, pattern) centred, it is the cosine between the two matrices Z Z' that say which lines go
    together. The paper's distance between the Zs themselves would depend on the clusters' numbers.
    """
    screened = np.array([summary.screened for summary in fits.values()])
    Z = _padded([summary.responsibilities.T for summary in fits.values()])
    masks, kinds = np.unique(screened, axis=0, return_inverse=True)
    similarity = np.zeros((len(fits), len(fits)))
    for a, mask in enumerate(masks):
        for b in range(a + 1):
            if np.count_nonzero(common := mask & masks[b]) > Z.shape[1]:
                first = np.flatnonzero(kinds == a)
                second = np.flatnonzero(kinds == b)
                block = _rv(Z[first].compress(common, axis=2), Z[second].compress(common, axis=2))
                similarity[np.ix_(first, second)], similarity[np.ix_(second, first)] = block, block.T
    np.fill_diagonal(similarity, 1.0)
    return similarity


def coefficient_similarity(fits: Fits) -> np.ndarray:
    """(drug, drug): the cosine between each line's own coefficients under the two fits, summed over lines.

    A line's own coefficients are the sum of those of its clusters. They are compared by what they predict, so
    that two correlated features which stand in for each other count as the same. NaN for a drug whose
    coefficients are negligible.
    """
    terms = _padded([summary.drugs[drug].terms for drug, summary in fits.items()])
    acts = _padded([np.vstack([np.ones(len(s.screened)), s.memberships.T]) for s in fits.values()])
    products = np.sum(_products(terms, terms) * _products(acts, acts), axis=(1, 3))
    lengths = np.sqrt(np.maximum(np.diag(products), 0.0))
    similarity = _ratio(products, np.outer(lengths, lengths))
    noise = np.array([summary.drugs[drug].noise for drug, summary in fits.items()])
    empty = lengths / terms.shape[2] < _NEGLIGIBLE * noise
    similarity[empty], similarity[:, empty] = np.nan, np.nan
    np.fill_diagonal(similarity, 1.0)
    return similarity


def _rv(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    first, second = (Z - Z.mean(axis=2, keepdims=True) for Z in (first, second))
    lengths = [np.linalg.norm(Z @ Z.transpose(0, 2, 1), axis=(1, 2)) for Z in (first, second)]
    return _ratio(np.square(_products(first, second)).sum(axis=(1, 3)), np.outer(*lengths))


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(drug, row, drug, row) from two of (drug, row, line)."""
    return np.tensordot(first, second, axes=(2, 2))


def _ratio(products: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Zero where a fit has no clusters, or no coefficients, to compare."""
    return np.divide(products, lengths, out=np.zeros_like(products), where=lengths > 1e-12).clip(-1.0, 1.0)


def _padded(blocks: list[np.ndarray]) -> np.ndarray:
    """Stacked, with rows of zeros for fits that have fewer clusters."""
    height = max(map(len, blocks))
    return np.array([np.pad(block, [(0, height - len(block)), (0, 0)]) for block in blocks])


def find_groups(similarity: Similarity, n_lines: float, max_size: int, account: Account) -> dict[str, Groups]:
    """Each family's groups, both from the largest: group "2a" is the largest of family 2."""
    drugs = similarity.memberships.index
    memberships = similarity.memberships.to_numpy()
    coefficients = similarity.coefficients.to_numpy()
    # A drug without coefficients gives no reason to part it from those that have its clusters.
    coefficients = np.where(np.isnan(coefficients), memberships, coefficients)
    families = propagate(memberships, min(_CHANCE_LINES / n_lines, 0.5), account)
    if len(alone := [family for family in families if len(family) == 1]) > 1:
        families = [family for family in families if len(family) > 1] + [np.concatenate(alone)]
        account.note(
            f"The clusters of {count(alone, 'drug')} resemble those of no other "
            f"({listing(drugs[families[-1]])}). They make up family {len(families)}, grouped by coefficients."
        )
    found = {}
    for number, family in enumerate(families, 1):
        groups: list[np.ndarray] = []
        for part in propagate(coefficients[np.ix_(family, family)], _LEAST_COSINE, account):
            if len(part) > max_size:
                account.note(
                    f"Split a group of {len(part)} drugs in family {number}, as max_group_size is {max_size}."
                )
            groups += _split(family[part], (memberships + coefficients) / 2, max_size)
        found[str(number)] = name_family(number, groups, drugs)
    return found


def propagate(similarity: np.ndarray, preference: float, account: Account) -> list[np.ndarray]:
    """The positions in each cluster of affinity propagation, the largest first."""
    from sklearn.cluster import affinity_propagation  # slow to import
    from sklearn.exceptions import ConvergenceWarning

    if len(similarity) == 1:
        return [np.zeros(1, int)]
    # Two drugs are equally good exemplars of their pair, and exact ties stall the messages.
    preferences = preference + np.linspace(0.01, 0.0, len(similarity)) * preference
    for damping in _DAMPINGS:
        with warnings.catch_warnings(action="error", category=ConvergenceWarning):
            try:
                exemplars, labels = affinity_propagation(
                    similarity,
                    preference=preferences,
                    damping=damping,
                    convergence_iter=round(30 / (1 - damping)),
                    max_iter=_MAX_ITERATIONS,
                    random_state=0,
                )
            except ConvergenceWarning:
                continue
        # The exemplars can stand still long before the messages do. A drug is then left with an unlike one.
        if np.all(similarity[np.arange(len(labels)), np.asarray(exemplars)[labels]] >= preference / 2):
            break
    else:
        account.note(
            f"Affinity propagation did not converge on {count(similarity, 'drug')}, "
            "so average linkage grouped them."
        )
        tree = linkage(squareform(1 - similarity, checks=False), "average")
        labels = fcluster(tree, 1 - preference, "distance")
    return largest_first([np.flatnonzero(labels == label) for label in np.unique(labels)])


def _split(members: np.ndarray, similarity: np.ndarray, max_size: int) -> list[np.ndarray]:
    """In two by Ward's linkage, until no part is too large."""
    if len(members) <= max_size:
        return [members]
    distances = squareform(np.sqrt(1 - similarity[np.ix_(members, members)]), checks=False)
    side = cut_tree(linkage(distances, "ward"), 2).ravel() == 0
    return _split(members[side], similarity, max_size) + _split(members[~side], similarity, max_size)
