import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import bayes_fmmr as bf
from bayes_fmmr.analysis.mechanisms import find_mechanisms, response_similarity
from bayes_fmmr.data.account import Account

N, MECHANISM, SITE = 400, np.repeat(np.arange(12), 4), np.arange(48) % 2


def responses(strength, seed=0):
    """Each mechanism has two drugs at each site. The site and general sensitivity outweigh it."""
    rng = np.random.default_rng(seed)
    Y = rng.normal(size=(N, 1)) + rng.normal(size=(N, 2))[:, SITE] + rng.standard_t(5, size=(N, 48)) * 0.7
    Y += strength * rng.normal(size=(N, 12))[:, MECHANISM]
    Y[: N // 4, SITE == 0] = np.nan
    return pd.DataFrame(Y * rng.uniform(0.5, 3, 48)).mask(rng.random(Y.shape) < 0.1)


def group_of(Y, max_size=12):
    account = Account()
    families = find_mechanisms(response_similarity(Y, account), Y, max_size, account)
    found = {drug: name for family in families.values() for name, drugs in family.items() for drug in drugs}
    return pd.Series(found).sort_index(), " ".join(account.sentences)


def test_groups_follow_the_mechanism_and_not_the_site():
    Y = responses(0.7)
    assert Y.corr().at[0, 4] > Y.corr().at[0, 1]
    found, said = group_of(Y)
    assert adjusted_rand_score(MECHANISM, found) == 1
    assert "2 factors" in said


def test_drugs_that_share_only_a_site_stay_apart():
    assert group_of(responses(0.0))[0].nunique() >= 45


def test_the_one_mechanism_of_a_small_screen_is_not_taken_out():
    rng = np.random.default_rng(1)
    found, said = group_of(pd.DataFrame(rng.normal(size=(N, 1)) + rng.normal(size=(N, 5))))
    assert found.nunique() == 1 and not said


def test_order_and_units_do_not_matter():
    Y = responses(0.4)
    pd.testing.assert_series_equal(group_of(Y)[0], group_of(3 - 2 * Y.iloc[::-1, ::-1])[0])


def test_a_large_group_is_split_and_that_is_said():
    found, said = group_of(responses(0.7), max_size=3)
    assert found.value_counts().max() <= 3 and "max_group_size is 3" in said


@pytest.mark.filterwarnings("error")
def test_flat_untested_and_repeated_drugs_find_a_place():
    Y = responses(0.7)
    Y[48], Y[49], Y[50] = 1.0, np.nan, Y[0]
    found, _ = group_of(Y)
    assert found[50] == found[0] and found.value_counts()[found[[48, 49]]].tolist() == [1, 1]


def test_a_drug_on_few_lines_joins_its_relatives_and_an_unrelated_one_does_not():
    Y, rng = responses(1.2), np.random.default_rng(2)
    Y[48] = (Y[0] + 0.3 * Y[0].std() * rng.normal(size=N))[-60:]
    Y[49] = pd.Series(rng.exponential(size=N))[-60:]
    found, _ = group_of(Y)
    assert (found[[0, 1, 2, 3]] == found[48]).all() and (found == found[49]).sum() == 1


def test_sparse_drugs_with_real_responses_seldom_join_by_chance(data_dir):
    Y, rng, joined = bf.datasets.load_gdsc().Y, np.random.default_rng(0), 0
    Y = pd.DataFrame(Y.to_numpy()[:, ::4])
    for n_lines in (10, 20, 40, 80, 160) * 2:
        strangers = {100 + d: rng.permutation(Y[d])[:n_lines] for d in rng.choice(Y.shape[1], 10, False)}
        sparse = pd.DataFrame(
            {d: pd.Series(y, rng.permutation(len(Y))[:n_lines]) for d, y in strangers.items()}
        )
        found, _ = group_of(Y.join(sparse))
        joined += found.duplicated(keep=False)[sparse.columns].sum()
    assert joined <= 9  # 5% of them, and two standard errors
