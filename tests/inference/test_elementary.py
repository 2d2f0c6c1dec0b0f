import numpy as np
from scipy import stats

from bayes_fmmr.inference.gibbs.elementary import uniform_at


def test_uniforms_are_splitmix64s_and_independent_between_places_and_keys():
    assert uniform_at(np.uint64(0), 1) == (0xE220A8397B1DCDAF >> 11) / 2**53  # its first output from seed 0
    values = np.array([[uniform_at(np.uint64(key), place) for place in range(5000)] for key in (1, 2)])
    assert stats.kstest(values.ravel(), "uniform").pvalue > 0.01
    assert (
        stats.pearsonr(*values).pvalue > 0.01 and stats.pearsonr(values[0, 1:], values[0, :-1]).pvalue > 0.01
    )
