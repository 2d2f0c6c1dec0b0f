from dataclasses import replace

import pytest

import bayes_fmmr as bf
from benchmarks.screen_simulation import simulate_screen


@pytest.fixture(scope="session")
def planted():
    return simulate_screen(400, 40, (3, 3, 3), seed=1)


@pytest.fixture(scope="session")
def analysis(planted, tmp_path_factory):
    return bf.analyze(planted.screen, tmp_path_factory.mktemp("analysis"), cores=1)


@pytest.fixture(scope="session")
def small():
    """Four drugs, for tests of the running rather than of the answers."""
    screen = simulate_screen(120, 12, (1, 1, 1), seed=2).screen
    return replace(screen, tissues=screen.tissues.where(screen.tissues == "lung", "other"))


@pytest.fixture(scope="session")
def csv_files():
    return lambda folder: {file.name: file.read_bytes() for file in folder.glob("*.csv")}
