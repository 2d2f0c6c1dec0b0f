import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
if os.environ.get("BAYES_FMMR_DATA"):  # some tests change the working folder
    os.environ["BAYES_FMMR_DATA"] = str(Path(os.environ["BAYES_FMMR_DATA"]).resolve())


def pytest_collection_modifyitems(items):
    """These compile the exact samplers. If one worker does that first, the others find them in the cache."""
    items.sort(key=lambda item: "agrees_with_gibbs" not in item.name)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data. Tests that ask for it skip when BAYES_FMMR_DATA is not set."""
    if not os.environ.get("BAYES_FMMR_DATA"):
        pytest.skip("set BAYES_FMMR_DATA to run the tests on real data")
    return Path(os.environ["BAYES_FMMR_DATA"])


@pytest.fixture
def uncompiled():
    """PyTensor evaluates graphs in Python, which beats compiling for a few small evaluations."""
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield
