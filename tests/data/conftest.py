import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def write(tmp_path):
    """Writes text, bytes or a DataFrame (with its index) to a file, and gives the path."""

    def write(name, content, **options):
        path = tmp_path / name
        if isinstance(content, pd.DataFrame):
            content.to_csv(path, **options)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def X():
    lines = pd.Index(range(101, 113), name="COSMIC_ID")
    return pd.DataFrame(np.random.default_rng(0).normal(size=(12, 3)), lines, ["BRAF", "KRAS", "TP53"])


@pytest.fixture
def Y(X):
    Y = pd.DataFrame(np.random.default_rng(1).normal(size=(12, 2)), X.index, ["Axitinib", "Nilotinib"])
    Y.iloc[3, 1] = np.nan
    return Y
