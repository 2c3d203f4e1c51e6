"""Every public name of `bounds` takes arrays and traced values by one rule."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jlrp
from jlrp import bounds
from jlrp.bounds import inequalities, subgaussian

U = np.array([0.6, 0.0, -0.8])
V = np.array([1.0, 2.0, 0.5])
KS = [30.0, 200.0, 1000.0]
EPS = [0.3, 0.12, 0.2]
RS = [0.0, -0.7, 0.4]
BERNSTEIN = {"nu": [1.0, 2.0, 0.3], "c": [0.1, 0.2, 0.3]}
MOMENTS = {"k": KS, "kappa": [1.0, 1.8, 3.0]}


def fix(function, **fixed):
    return functools.partial(function, **fixed)


def variance(function, *vectors):
    return functools.wraps(function)(lambda **numbers: function(*vectors, **numbers).variance)


NORM_METHODS = "chernoff", "cubic", "chebyshev", "loose_cubic", "quadratic"
UPPER_BOUNDS = [
    *[(fix(bounds.norm_tail, method=m), {"k": KS, "eps": EPS}) for m in NORM_METHODS],
    (fix(bounds.inner_product_tail, method="polarisation"), {"k": KS, "eps": EPS}),
    (fix(bounds.chi_square_tail, side="both"), {"k": KS, "eps": [0.3, 0.1, 0.2]}),
    (fix(bounds.chi_square_tail, side="lower"), {"k": [3.0, 9.0, 5.0], "eps": [0.3, 0.95, 0.6]}),
    (bounds.correlated_tail, {"k": KS, "eps": EPS, "r": RS}),
    (fix(bounds.appendix_exponent, side="lower"), {"eps": EPS, "r": RS}),
    (inequalities.bernstein_log_mgf, {"s": EPS, **BERNSTEIN}),
    (inequalities.bernstein_tail, {"t": [1.0, 2.0, 3.0], **BERNSTEIN}),
    (inequalities.bernstein_deviation, {"t": EPS, **BERNSTEIN}),
    (inequalities.cantelli, {"t": EPS, "variance": [1.0, 0.01, 3.0]}),
    (subgaussian.tail, {"t": [2.0, 3.0, 9.0], "sigma": [1.0, 0.7, 2.0]}),
    (subgaussian.moment_bound, {"p": [0.5, 3.0, 8.0], "sigma": [1.0, 0.7, 2.0]}),
    (subgaussian.even_moment_bound, {"q": [2.0, 3.0, 5.0], "sigma": [1.0, 0.7, 2.0]}),
]
CLOSED_FORMS = [
    *UPPER_BOUNDS,
    (inequalities.paley_zygmund, {"alpha": EPS, "mean": EPS, "second_moment": [1.0, 2.0, 3.0]}),
    (bounds.inner_product_mgf, {"r": RS, "s": EPS}),
    (fix(bounds.fourth_moment, family="very_sparse"), {"density": EPS}),
    (variance(bounds.norm_moments, U), MOMENTS),
    (variance(bounds.inner_product_moments, U, V), MOMENTS),
    (variance(bounds.distance_moments, U, V), MOMENTS),
]
EXACT = [
    (bounds.exact_norm_tail, {"k": KS, "eps": EPS, "scale": [1.0, 0.99, 1.01]}),
    (fix(bounds.exact_norm_tail, family="orthogonal"), {"k": KS, "eps": EPS, "d": [90, 900, 1500]}),
    (bounds.exact_inner_product_tail, {"k": KS, "eps": EPS, "r": [1.0, -0.7, 0.4]}),
    (bounds.code_tail, {"k": KS, "eps": EPS, "bits": [1, 2, 4]}),
]
SIZES = {"n": [10, 100, 10**6], "eps": EPS, "delta": [0.05, 0.5, 1e-6]}
ON_THE_HOST = [
    (jlrp.min_dim, SIZES),
    (fix(jlrp.min_dim, family="orthogonal"), SIZES | {"d": [100, 5000, 800]}),
    (functools.wraps(bounds.guarantee)(lambda **named: bounds.guarantee(**named).k), SIZES),
    (jlrp.min_eps, {"n": [10, 100, 10**6], "k": KS}),
    (jlrp.best_scale, {"k": KS, "eps": EPS}),
    (fix(jlrp.subspace_dim, family="countsketch"), {"r": [2, 3, 9], "eps": EPS}),
    (fix(bounds.code_dim, eps=0.3), {"pairs": [1, 10, 100], "bits": [1, 2, 1]}),
    (subgaussian.min_dim, SIZES),
    (fix(subgaussian.min_dim_from_square, bound=subgaussian.strict_square_bound(0.4)), SIZES),
    (
        functools.wraps(bounds.subspace_interval)(lambda k: bounds.subspace_interval(k, 1)[1]),
        {"k": KS},
    ),
    (
        functools.wraps(bounds.clopper_pearson)(lambda **n: bounds.clopper_pearson(**n).high),
        {"failures": [0, 3, 9], "trials": [10, 20, 30]},
    ),
]
# These turn one law's constants into another's. They take plain numbers.
CONSTANTS = [
    (fix(subgaussian.parameter, law="gaussian"), "variance"),
    (fix(subgaussian.bounded, low=-1.0), "high"),
    (fix(subgaussian.scaled, sigma=1.0), "factor"),
    (functools.wraps(subgaussian.sum_of)(lambda x: subgaussian.sum_of(x)), "x"),
    (functools.wraps(subgaussian.independent_sum)(lambda x: subgaussian.independent_sum(x)), "x"),
    (fix(subgaussian.equivalent_constants, known="tail"), "value"),
    (subgaussian.from_even_moments, "C"),
    (subgaussian.square_bound, "K"),
    (subgaussian.strict_square_bound, "t_max"),
]


def name_of(function):
    function = getattr(function, "func", function)
    return function.__name__


def cases(table):
    ids = [name_of(function) for function, _ in table]
    return pytest.mark.parametrize(("function", "numbers"), table, ids=ids)


def arrays(numbers):
    return {name: np.array(values) for name, values in numbers.items()}


def one_by_one(function, numbers):
    rows = zip(*numbers.values(), strict=True)
    return np.array([function(**dict(zip(numbers, row, strict=True))) for row in rows])


def test_every_public_function_is_in_a_table():
    functions = [row[0] for row in CLOSED_FORMS + EXACT + ON_THE_HOST + CONSTANTS]
    listed = {inspect.unwrap(getattr(function, "func", function)) for function in functions}
    for module in bounds, inequalities, subgaussian:
        public = [getattr(module, name) for name in module.__all__]
        assert {inspect.unwrap(f) for f in public if inspect.isfunction(f)} <= listed


@cases(CLOSED_FORMS + EXACT + ON_THE_HOST)
def test_arrays_broadcast(function, numbers):
    first, *_ = numbers
    grid = function(**arrays(numbers) | {first: np.array(numbers[first])[:, None]})
    assert grid.shape == ((3, 3) if len(numbers) > 1 else (3, 1))
    diagonal = np.diagonal(np.broadcast_to(grid, (3, 3)))
    np.testing.assert_allclose(diagonal, one_by_one(function, numbers), rtol=1e-4)


@cases(CLOSED_FORMS + EXACT)
def test_jit_and_vmap_agree_with_scalars_and_give_nan_out_of_range(function, numbers):
    traced = jax.jit(jax.vmap(lambda named: function(**named)))
    np.testing.assert_allclose(traced(arrays(numbers)), one_by_one(function, numbers), rtol=1e-4)
    first, *_ = numbers
    result = traced(arrays(numbers) | {first: np.array(numbers[first]) * [1, 0, 1] - [0, 2, 0]})
    assert np.isnan(result).tolist() == [False, True, False]


@pytest.mark.quick_cases("norm_tail")
@cases(CLOSED_FORMS)
def test_the_gradient_is_the_slope(function, numbers):
    with jax.enable_x64():
        total = jax.jit(lambda named: function(**named).sum())
        slopes = jax.jit(jax.grad(total))(arrays(numbers))
        for name, values in arrays(numbers).items():
            step = 1e-6 * (np.abs(values) + 0.1) * (np.abs(values) != 1)
            rise = total(arrays(numbers) | {name: values + step})
            rise -= total(arrays(numbers) | {name: values - step})
            assert 2 * step @ slopes[name] == pytest.approx(float(rise), rel=1e-4, abs=1e-15)


@cases(UPPER_BOUNDS + EXACT)
def test_a_traced_float32_is_never_below_the_bound_and_is_close(function, numbers):
    count = 3000 if (function, numbers) in UPPER_BOUNDS else 30
    rng = np.random.default_rng(0)
    named = {name: np.resize(values, count) for name, values in numbers.items()}
    for name in set(named) - {"k", "q", "d", "bits"}:
        named[name] = named[name] * rng.uniform(0.5, 1, count)
    traced = np.asarray(jax.jit(lambda named: function(**named))(named))
    with jax.enable_x64():
        exact = np.asarray(function(**named))
    assert traced.dtype == np.float32
    assert np.all(traced >= exact)
    np.testing.assert_allclose(traced, exact, rtol=2e-4, atol=1e-37)


@pytest.mark.parametrize(
    ("function", "k", "eps"),
    [
        (fix(bounds.norm_tail, method="loose_cubic"), 1e9, 1 - 3e-7),
        (fix(bounds.norm_tail, method="cubic"), 1e8, 1.5 - 1e-6),
        (fix(bounds.chi_square_tail, side="lower"), 2.0, 1 - 1e-9),
        (fix(bounds.exact_norm_tail, side="lower"), 2.0, 1 - 1e-9),
        (bounds.norm_tail, 2.0**24 + 3, 1e-3),
        (bounds.exact_norm_tail, 2.0**24 + 3, 1e-3),
        (bounds.norm_tail, 1e6, 0.9),
        (bounds.exact_norm_tail, 1e6, 0.9),
    ],
)
def test_nor_where_float32_cancels_or_underflows(function, k, eps):
    logarithm, value = jax.jit(lambda *x: (function(*x, log=True), function(*x)))(k, eps)
    with jax.enable_x64():
        exact = float(function(k, eps, log=True))
    assert exact <= float(logarithm) <= 0
    assert exact <= np.log(float(value))


@cases(EXACT)
def test_an_exact_tail_says_that_it_has_no_derivative(function, numbers):
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda eps: function(**arrays(numbers) | {"eps": eps}).sum())(0.2)


@cases(ON_THE_HOST)
def test_a_search_says_that_it_cannot_be_traced(function, numbers):
    with pytest.raises(ValueError, match="works on the host"):
        jax.vmap(lambda named: function(**named))(arrays(numbers))


@cases(CONSTANTS)
def test_a_constant_is_one_known_number(function, numbers):
    with pytest.raises(ValueError, match="one number"):
        jax.jit(lambda value: function(**{numbers: value}))(0.4)
    with pytest.raises(ValueError, match="one number"):
        function(**{numbers: np.array([0.4, 0.45])})


def test_scalars_keep_their_types_and_arrays_get_fitting_ones():
    assert type(jlrp.min_dim(np.int64(100), jnp.float32(0.3))) is int
    assert type(jlrp.min_eps(100, 300)) is float
    assert type(bounds.code_tail(100, 0.3)) is float
    assert type(subgaussian.moment_bound(3, sigma=1.0)) is float
    assert type(bounds.exact_norm_tail(100, 0.3)) is np.float64
    assert jlrp.min_dim(jnp.array([100]), 0.3).dtype == np.int64
    assert jlrp.min_dim([], 0.3).shape == (0,)
    huge = jlrp.min_dim([2, 10**12], 0.1, method="chebyshev")
    assert huge.tolist() == [jlrp.min_dim(n, 0.1, method="chebyshev") for n in (2, 10**12)]


def test_a_derivative_out_of_range_is_nan():
    assert np.isnan(jax.grad(lambda eps: bounds.norm_tail(1000, eps))(-0.1))


def test_bernstein_holds_at_its_pole_and_at_any_scale():
    log_mgf = jax.jit(lambda s, c: bounds.inequalities.bernstein_log_mgf(s, nu=1.0, c=c))
    s, c = 87.43740903686744, 0.011436752394882274
    assert log_mgf(s, c) >= s * s / (2 - 2 * c * s) and log_mgf(1 / 41, 41.0) == np.inf
    tail = jax.jit(lambda t: bounds.inequalities.bernstein_tail(t, nu=1e38, c=0))(2e19)
    assert 1 <= float(tail) / np.exp(-2) < 1.0001
    assert bounds.inequalities.bernstein_deviation([1e-20], nu=1e-20, c=0)[0] >= 2**0.5 * 1e-20
    assert jax.jit(bounds.norm_tail)(1e30, 1e10) > 0


@pytest.mark.parametrize(("d", "gap", "eps"), [(2.0**24 + 1, 102, 3e-6), (1e9, 20, 1e-8)])
def test_a_k_and_d_that_float32_rounds_together_keep_their_tail(d, gap, eps):
    def tail(k, d):
        return bounds.exact_norm_tail(k, eps, family="orthogonal", d=d)

    assert jax.jit(tail)(d - gap, d) >= tail(d - gap, d) > 0


def test_terms_that_underflow_or_cancel_lower_no_bound():
    log_mgf = jax.jit(lambda nu: inequalities.bernstein_log_mgf(1e-20, nu=nu, c=0.0))
    assert 1 <= float(log_mgf(1e20)) / 5e-21 < 1.0001 and log_mgf(1.0) > 0
    assert inequalities.cantelli(1e-20, variance=1e-40) >= 0.5
    for p, sigma in (238120.89444436994, 0.0033786911041895932), (17e3, 0.01264575061453214):
        traced = jax.jit(lambda p, sigma: subgaussian.moment_bound(p, sigma=sigma))(p, sigma)
        assert traced >= subgaussian.moment_bound(p, sigma=sigma)


def test_single_numbers_get_no_margin():
    assert inequalities.bernstein_log_mgf(0.5, nu=2, c=1) == 0.5


def test_a_distance_is_taken_before_its_ends_are_rounded():
    far = np.array([1e4, 2e4, 3e4])
    assert bounds.distance_moments(far, far + 1e-3, 10).mean == pytest.approx(3e-6)
    rows = scipy.sparse.csr_array(far[None])
    assert bounds.distance_moments(rows, far + 1e-3, 10).mean[0] == pytest.approx(3e-6)
    with pytest.raises(ValueError, match="one length"):
        bounds.inner_product_moments(far[:1], far, 10)
