"""The paper's second step: families of drugs by their memberships, then groups by their coefficients."""

import warnings

import numpy as np
from scipy.cluster.hierarchy import cut_tree, fcluster, linkage
from scipy.spatial.distance import squareform

from bayes_fmmr.analysis.groups import Groups, largest_first, name_family
from bayes_fmmr.analysis.similarity import Similarity
from bayes_fmmr.data.account import Account, count, listing

# Preferences: a drug that is less like every exemplar than this stays alone. The usual one, the median of the
# similarities at hand, would split a family however alike its drugs, and join drugs however unlike.
_CHANCE_LINES = 15  # memberships: this over the number of lines, which unrelated fits rarely reach
_LEAST_COSINE = 0.1  # coefficients
_DAMPINGS, _MAX_ITERATIONS = (0.7, 0.9, 0.97), 5000


def find_groups(similarity: Similarity, n_lines: float, max_size: int, account: Account) -> dict[str, Groups]:
    """Each family's groups, both from the largest: group "2a" is the largest of family 2."""
    drugs = similarity.memberships.index
    memberships, coefficients = similarity.memberships.to_numpy(), similarity.coefficients.to_numpy()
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
