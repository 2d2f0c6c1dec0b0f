import numpy as np
import pytest
from scipy.special import expit, logit
from scipy.stats import chi2_contingency, fisher_exact

from bayes_fmmr.statistics.enrichment import enrichment_p_values


def sure(counts):
    """Lines whose cluster is known, from a table of types x (members, others)."""
    membership = np.repeat([1.0, 0.0, 1.0, 0.0], np.ravel(counts))
    first = np.arange(len(membership)) < sum(counts[0])
    return enrichment_p_values(membership, 0.3, np.array([first, ~first]))


def test_with_known_clusters_it_is_the_g_test_less_one_member():
    expected = chi2_contingency([[29, 20], [120, 280]], correction=False, lambda_="log-likelihood").pvalue / 2
    own, others = sure([[30, 20], [120, 280]])
    assert own == pytest.approx(expected, rel=0.02)
    assert others > 0.999


@pytest.mark.parametrize("members", [1, 2, 3, 5])
def test_a_tiny_type_is_hardly_surer_than_by_fishers_test(members):
    counts = [[members, 0], [40, 360]]
    assert sure(counts)[0] >= 0.5 * fisher_exact(counts, "greater").pvalue


@pytest.mark.parametrize(("weight_in_first", "least", "most"), [(0.35, 0.0, 0.07), (0.7, 0.9, 1.0)])
def test_a_type_that_is_easy_to_classify_is_enriched_only_if_its_weight_is_larger(
    weight_in_first, least, most
):
    rng, types, found = np.random.default_rng(0), np.arange(3)[:, None] == np.arange(300) % 3, []
    for _ in range(200):
        gap = 3.0 * (rng.random(300) < np.where(types[0], 0.8, 0.2))
        y = gap * (rng.random(300) < np.where(types[0], weight_in_first, 0.35)) + rng.normal(size=300)
        found.append(enrichment_p_values(expit(logit(0.35) + gap * (y - gap / 2)), 0.35, types)[0] < 0.05)
    assert least <= np.mean(found) <= most
