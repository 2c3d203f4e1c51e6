import numpy as np
import pytest


@pytest.fixture
def points(tmp_path, rng):
    X = rng.standard_normal((60, 16), np.float32)
    np.save(tmp_path / "X.npy", X)
    return X
