"""Values from 40-digit quadrature, with JAX left in float32."""

import pytest

import jlrp
from jlrp import bounds

# k, eps, d; Chebyshev, cubic, Chernoff; exact Gaussian, exact orthogonal
TAILS = [
    (10, 0.5, 20, 0.8, 1, 1, 0.240883837, 0.0978546143),
    (100, 0.1, 200, 1, 1, 1, 0.479006815, 0.317304398),
    (100, 0.9, 784, 0.024691358, 0.000607078276, 4.95973369e-06, 1.48646637e-07, 5.44351965e-09),
    (1000, 0.2, 10_000, 0.05, 0.000344464512, 0.00028987104, 1.30668804e-05, 4.04416138e-06),
    (10_000, 0.1, 1_000_000, 0.02, 1.47059161e-10, 1.3098297e-10, 3.74530688e-12, 2.89507869e-12),
    (
        1_000_000,
        0.01,
        100_000_000,
        0.02,
        3.28133342e-11,
        3.27726682e-11,
        1.55687e-12,
        1.20358831e-12,
    ),
    (
        100_000_000,
        0.001,
        10_000_000_000,
        0.02,
        2.82426985e-11,
        2.82423457e-11,
        1.53765364e-12,
        1.18873507e-12,
    ),
]
# n, eps, delta, d; Dasgupta-Gupta, cubic, Chernoff; Gaussian and orthogonal, plain and rescaled
DIMENSIONS = [
    (2, 0.5, 0.05, 100, 34, 106, 79, 30, 27, 23, 21),
    (1000, 0.2, 0.05, 784, 1595, 1940, 1902, 1524, 1385, 510, 502),
    (1000, 0.5, 0.05, 10_000, 332, 404, 356, 283, 192, 273, 188),
    (10_000, 0.1, 0.01, 10_000, 7895, 9869, 9820, 8351, 8045, 4467, 4460),
    (1_000_000, 0.1, 0.05, 1536, 11_842, 13_126, 13_061, 11_511, 11_006, 1409, 1353),
    (1_000_000, 0.1, 0.05, 100_000, 11_842, 13_126, 13_061, 11_511, 11_006, 10_258, 9916),
    (1_000_000_000, 0.3, 1e-09, 4096, 2303, 3454, 3304, 3087, 2471, 1623, 1546),
    (
        100_000,
        0.001,
        0.05,
        10_000_000_000,
        92_164_847,
        104_155_770,
        104_155_678,
        92_657_334,
        92_656_857,
        91_806_670,
        91_806_210,
    ),
]


@pytest.mark.parametrize("row", TAILS)
def test_tails(row):
    k, eps, d, *expected = row
    found = [bounds.norm_tail(k, eps, method=m) for m in ("chebyshev", "cubic", "chernoff")]
    found += [bounds.exact_norm_tail(k, eps, family=f, d=d) for f in ("gaussian", "orthogonal")]
    assert [float(value) for value in found] == pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.parametrize("row", DIMENSIONS)
def test_dimensions(row):
    n, eps, delta, d, *expected = row
    found = [jlrp.min_dim(n, eps, delta, method=m) for m in ("dasgupta_gupta", "cubic", "chernoff")]
    found += [
        jlrp.min_dim(n, eps, delta, family=family, d=d, rescale=rescale)
        for family in ("gaussian", "orthogonal")
        for rescale in (False, True)
    ]
    assert found == expected
    assert all(type(k) is int for k in found)
