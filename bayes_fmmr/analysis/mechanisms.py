"""Grouping drugs by mechanism: by how their responses go together, once what most drugs share is taken out.

General sensitivity, a screening site and a batch each move many drugs at once, and would otherwise decide
the groups. Nothing here depends on the seed, and no fit is needed.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement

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
_MOST_FACTORS = 20
_BLOCK = 256  # drugs whose correlations are worked out at once, as a screen can have 17,000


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
    return pd.DataFrame(_correlations(scores), drugs, drugs, copy=False)


def common_factors(correlations: np.ndarray, n_lines: float) -> np.ndarray:
    """(drug, factor): the loadings of the leading principal components that are no single mechanism.

    A unit vector v reaches 1 / sum(v^4) drugs. One that favours no drug, as a random one, reaches a third of
    them, and a mechanism reaches only its own. The first component that is narrower, or no larger than
    noise makes them (Marchenko and Pastur's edge), ends the list.
    """
    from sklearn.utils.extmath import randomized_svd  # slow to import, and workers do not need it

    n_leading = min(_MOST_FACTORS, len(correlations))
    vectors, variances, _ = randomized_svd(correlations, n_leading, n_iter=7, random_state=0)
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
    distances = np.subtract(1, squareform(similarity.to_numpy(), checks=False), dtype=float)
    tree = to_tree(linkage(distances, "average"))
    loose = error * _by_chance(1)
    close = error * _by_chance(len(drugs) - 1)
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
    if _likeness(node) < close:
        return False
    inside = [join for side in (node.left, node.right) for join in _joins(side)]
    pairs = [join.left.count * join.right.count for join in inside]
    within = np.average([_likeness(join) for join in inside], weights=pairs) if inside else 0.0
    return _likeness(node) >= within / 2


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
    typical, n_drugs = _typical_lines(scores), scores.shape[1]
    values = np.ascontiguousarray(scores.to_numpy().T)
    correlations = np.empty((n_drugs, n_drugs), np.float32)
    blocks = [slice(start, start + _BLOCK) for start in range(0, n_drugs, _BLOCK)]
    for rows, columns in combinations_with_replacement(blocks, 2):
        measured, common = _in_common_lines(values[rows], values[columns])
        common = np.clip(common, 1.0, typical)
        weights = np.sqrt(common / typical)
        reach = _by_chance(n_drugs - 1) / np.sqrt(common)
        regained = ratio(np.maximum(np.abs(measured) - reach, 0.0), 1 - reach)
        correlations[rows, columns] = weights * measured + np.sign(measured) * regained * (1 - weights)
        correlations[columns, rows] = correlations[rows, columns].T
    np.fill_diagonal(correlations, 1.0)
    return correlations


def _in_common_lines(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(drug, drug) from two of (drug, line): each pair's correlation, and the number of lines that it has."""
    gaps_x = np.isnan(first)
    gaps_y = np.isnan(second)
    x = np.where(gaps_x, 0.0, first)
    y = np.where(gaps_y, 0.0, second)

    def sums(values: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Over all lines less those of the other drug's `gaps`, which few lines have in a gene screen."""
        lines = gaps.any(axis=0)
        return values.sum(axis=1, keepdims=True) - values[:, lines] @ gaps[:, lines].T

    common = sums(1.0 - gaps_x, gaps_y)
    sum_x = sums(x, gaps_y)
    sum_y = sums(y, gaps_x).T
    variances = (common * sums(x**2, gaps_y) - sum_x**2) * (common * sums(y**2, gaps_x).T - sum_y**2)
    is_known = (common >= _FEWEST_LINES) & (variances > 1e-9 * common**4)
    scale = np.sqrt(np.where(is_known, variances, np.inf))
    return np.clip((common * (x @ y.T) - sum_x * sum_y) / scale, -1.0, 1.0), common


def _factor_part(scores: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """(line, drug): each drug's regression on the lines' factors, estimated from the drugs that each saw."""
    tested = ~np.isnan(scores)
    known = np.nan_to_num(scores)

    def regress(observed: np.ndarray, values: np.ndarray, design: np.ndarray) -> np.ndarray:
        products = np.einsum("ab,bk,bl->akl", observed, design, design) + np.eye(design.shape[1])
        return np.linalg.solve(products, (values @ design)[:, :, None])[:, :, 0]

    factors = regress(tested, known, loadings)
    return factors @ regress(tested.T, known.T, factors).T
