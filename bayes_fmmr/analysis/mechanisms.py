"""Grouping drugs by mechanism: by how their responses go together, once what most drugs share is taken out.

General sensitivity, a screening site and a batch each move many drugs at once, and would otherwise decide
the groups. Nothing here is random, and no fit is needed.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import ClusterNode, linkage, to_tree
from scipy.spatial.distance import squareform
from scipy.stats import norm

from bayes_fmmr.analysis.groups import Groups, name_groups
from bayes_fmmr.data.account import Account, count
from bayes_fmmr.statistics.regression import ratio

_LARGEST_MECHANISM = 12  # drugs: a factor that reaches no more may be one mechanism, and stays
_CHANCE = 0.05  # that an unrelated drug joins a group, or that an unrelated pair shares a family
_FEWEST_LINES = 5  # for a correlation


def response_similarity(Y: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Drugs x drugs, in the order of their names: correlations without the common factors."""
    drugs = sorted(Y.columns, key=str)  # the order of the columns must not matter
    scores = pd.DataFrame(Y[drugs].to_numpy(), columns=drugs)
    scores = (scores - scores.mean()) / scores.std()
    loadings = common_factors(_correlations(scores), _typical_lines(scores))
    if loadings.size:
        account.note(
            f"To group the drugs, took out {count(loadings.shape[1], 'factor')} that most of them share, "
            "such as general sensitivity and the screening site. The fits see the responses as measured."
        )
        scores = scores - _factor_part(scores.to_numpy(), loadings)
    return pd.DataFrame(_correlations(scores), drugs, drugs)


def common_factors(correlations: np.ndarray, n_lines: float) -> np.ndarray:
    """(drug, factor): the loadings of the leading principal components that are no single mechanism.

    A unit vector v reaches 1 / sum(v^4) drugs. One that favours no drug, as a random one, reaches a third of
    them, and a mechanism reaches only its own. The first component that is narrower, or no larger than
    noise makes them (Marchenko and Pastur's edge), ends the list.
    """
    variances, vectors = (values[..., ::-1] for values in np.linalg.eigh(correlations))
    reach = 1 / np.sum(vectors**4, axis=0)
    edge = (1 + np.sqrt(len(vectors) / n_lines)) ** 2
    common = (reach > max(len(vectors) / 3, _LARGEST_MECHANISM)) & (variances > edge)
    n_factors = int(np.argmin(np.append(common, False)))
    return vectors[:, :n_factors] * np.sqrt(variances[:n_factors])


def find_mechanisms(
    similarity: pd.DataFrame, Y: pd.DataFrame, max_size: int, account: Account
) -> dict[str, Groups]:
    """Each family's groups, by average linkage.

    A family is as alike, on average, as one pair of unrelated drugs seldom is. A group is as alike as a drug
    seldom is to the nearest of all the others by chance.
    """
    drugs, error = similarity.index, 1 / np.sqrt(_typical_lines(Y))
    if len(drugs) == 1:
        return name_groups([[np.zeros(1, int)]], drugs)
    tree = to_tree(linkage(squareform(1 - similarity.to_numpy(), checks=False), "average"))
    loose, close = error * _by_chance(1), error * _by_chance(len(drugs) - 1)
    families = []
    for family in _cut(tree, lambda node: _likeness(node) >= loose):
        groups = []
        for whole in _cut(family, lambda node: _is_group(node, close)):
            if whole.count > max_size:
                account.note(
                    f"Split a group of {whole.count} drugs, with {drugs[min(whole.pre_order())]}, "
                    f"as max_group_size is {max_size}."
                )
            groups += _cut(whole, lambda node: node.count <= max_size)
        families.append([np.array(group.pre_order()) for group in groups])
    return name_groups(families, drugs)


def _is_group(node: ClusterNode, close: float) -> bool:
    """Two branches that share less with each other than either holds apart are two mechanisms."""
    inside = [join for side in (node.left, node.right) for join in _joins(side)]
    pairs = [join.left.count * join.right.count for join in inside]
    within = np.average([_likeness(join) for join in inside], weights=pairs) if inside else 0.0
    return _likeness(node) >= max(close, within / 2)


def _joins(tree: ClusterNode) -> list[ClusterNode]:
    joins = [] if tree.is_leaf() else [tree]
    for node in joins:  # which grows on the way
        joins += [side for side in (node.left, node.right) if not side.is_leaf()]
    return joins


def _likeness(node: ClusterNode) -> float:
    """The mean similarity between the drugs of its two branches."""
    return 1 - node.dist


def _cut(tree: ClusterNode, holds: Callable[[ClusterNode], bool]) -> list[ClusterNode]:
    """The largest branches that hold together."""
    waiting, found = [tree], []
    while waiting:
        node = waiting.pop()
        if node.is_leaf() or holds(node):
            found.append(node)
        else:
            waiting += [node.left, node.right]
    return found


def _typical_lines(Y: pd.DataFrame) -> float:
    return max(float(Y.count().median()), 1.0)


def _by_chance(n_others: int) -> float:
    """The standard errors that a drug's correlation with the nearest of so many others seldom passes."""
    return float(norm.isf(_CHANCE / 2 / max(n_others, 1)))


def _correlations(scores: pd.DataFrame) -> np.ndarray:
    """A pair with fewer common lines than is typical is shrunk, so that chance gives all pairs one spread.

    Beyond the reach of chance the shrinkage fades, and a copy is a copy on however few lines.
    """
    tested, typical = scores.notna().to_numpy(float), _typical_lines(scores)
    common = np.clip(tested.T @ tested, 1.0, typical)
    measured = scores.corr(min_periods=_FEWEST_LINES).fillna(0.0).to_numpy()
    weights, reach = np.sqrt(common / typical), _by_chance(len(common) - 1) / np.sqrt(common)
    regained = ratio(np.maximum(np.abs(measured) - reach, 0.0), 1 - reach)
    correlations = weights * measured + np.sign(measured) * regained * (1 - weights)
    np.fill_diagonal(correlations, 1.0)
    return correlations


def _factor_part(scores: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """(line, drug): each drug's regression on the lines' factors, estimated from the drugs that each saw."""
    tested, known = ~np.isnan(scores), np.nan_to_num(scores)

    def regress(seen: np.ndarray, values: np.ndarray, design: np.ndarray) -> np.ndarray:
        products = np.einsum("ab,bk,bl->akl", seen, design, design) + np.eye(design.shape[1])
        return np.linalg.solve(products, (values @ design)[:, :, None])[:, :, 0]

    factors = regress(tested, known, loadings)
    return factors @ regress(tested.T, known.T, factors).T
