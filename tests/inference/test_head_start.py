import os
import subprocess
import sys

import pytest

from bayes_fmmr.inference.gibbs import head_start
from bayes_fmmr.inference.shrinkage.sweep import advance

SCRIPT = """
import numpy as np, bayes_fmmr as bf
from bayes_fmmr.system.compiled import is_compiled
from bayes_fmmr.inference.em.solver import Problem
from bayes_fmmr.inference.shrinkage.chains import make_chains
from bayes_fmmr.inference.shrinkage.sweep import advance
from bayes_fmmr.inference.gibbs.head_start import compiling_meanwhile
from bayes_fmmr.fitting.arguments import prepare

print(is_compiled(advance))
with compiling_meanwhile(advance, cores=2):
    data, model = bf.datasets.simulate(n=60, p=3, missing=0.2), bf.FMMR(3, noise="student")
    arrays = prepare(model, data.X, data.Y)[2]
print(is_compiled(advance))
make_chains(model, arrays, [Problem.of(model, arrays).blank()], np.random.default_rng(0))[0].run(0, 1)
print(len(advance.entry.stats.cache_hits), len(advance.entry.stats.cache_misses))
"""


@pytest.mark.slow
def test_the_sampler_comes_from_the_second_process(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["False", "True", "1", "0"], done.stderr
    stored = {index.parent.name.split("_")[0] for index in tmp_path.rglob("*.nbi")}
    assert stored == {"shrinkage"}  # and nothing that the EM shares


def test_an_interruption_ends_the_second_process(monkeypatch):
    helper = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
    monkeypatch.setattr(head_start, "is_compiled", lambda _: False)
    monkeypatch.setattr(head_start, "_start", lambda _: helper)
    with pytest.raises(KeyboardInterrupt), head_start.compiling_meanwhile(advance, cores=2):
        raise KeyboardInterrupt
    assert helper.returncode not in (None, 0)


def test_a_second_process_that_cannot_start_is_no_error(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    assert head_start._start("bayes_fmmr.inference.shrinkage") is None
