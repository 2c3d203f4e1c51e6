"""The exact test for a loss of accuracy, against sums over every outcome and against betting."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

from jlrp.bounds import _paired
from jlrp.bounds._intervals import binomial_limit
from jlrp.bounds._paired import paired_limit, paired_p_value, paired_passes


def passing(n, rate, delta, most_better):
    """Every outcome that passes, as (worse, better)."""
    return np.array(
        [
            (worse, better)
            for better in range(most_better + 1)
            for worse in range(min(n - better, better + int(n * rate)) + 1)
            if paired_passes(worse, better, n, rate, delta)
        ]
    )


def chance(outcomes, n, of_worse, of_better):
    counts = np.column_stack([outcomes, n - outcomes.sum(axis=1)])
    ways = np.array([math.comb(n, b) * math.comb(n - b, w) for w, b in outcomes.tolist()], float)
    law = np.array([of_worse, of_better, max(0, 1 - of_worse - of_better)])
    return ways @ np.prod(law**counts, axis=1)


def test_the_binomial_limit_is_exact():
    for count, rows in (0, 59), (3, 59), (40, 1000):
        limit = binomial_limit(count, rows, 0.05)
        assert stats.binom.cdf(count, rows, limit) == pytest.approx(0.05)
    assert binomial_limit(5, 5, 0.05) == 1


@pytest.mark.parametrize(
    ("n", "rate", "delta"),
    [
        (30, 0.2, 0.05),
        pytest.param(60, 0.1, 0.05, marks=pytest.mark.slow),
        pytest.param(45, 0.3, 0.001, marks=pytest.mark.slow),
        pytest.param(70, 0.02, 0.2, marks=pytest.mark.slow),
    ],
)
def test_its_size_is_at_most_delta_and_near_it(n, rate, delta):
    outcomes = passing(n, rate, delta, n)
    nuisance = np.linspace(0, (1 - rate) / 2, 300)
    sizes = [chance(outcomes, n, better + rate, better) for better in nuisance]
    assert 0.85 * delta < max(sizes) <= delta
    assert (
        max(chance(outcomes, n, better + 1.2 * rate, better) for better in nuisance[:250]) < delta
    )


def test_the_limit_on_a_loss_holds_and_is_close():
    n = 12
    outcomes = np.array(
        [(worse, better) for worse in range(n + 1) for better in range(n + 1 - worse)]
    )
    limits = np.array([paired_limit(*outcome, n, 0.1) for outcome in outcomes.tolist()])
    misses = [
        chance(outcomes[limits < loss], n, better + loss, better)
        for loss in np.linspace(0.05, 0.9, 60)
        for better in np.linspace(0, (1 - loss) / 2, 10)
    ]
    assert 0.08 < max(misses) <= 0.1


def test_the_score_uses_the_likeliest_law():
    worse, better, n, rate = 7, 3, 200, 0.05

    def surprise(q):
        return -stats.multinomial.logpmf([7, 3, 190], n, [q + rate, q, 1 - 2 * q - rate])

    q = optimize.minimize_scalar(surprise, bounds=(0, 0.4), options={"xatol": 1e-12}).x
    expected = (worse - better - n * rate) / math.sqrt(n * (2 * q + rate - rate**2))
    assert _paired._score(np.array(worse), np.array(better), n, rate) == pytest.approx(expected)


@pytest.mark.parametrize("cell", [_paired._CELL, 3.0])
@pytest.mark.parametrize(("worse", "better"), [(0, 0), (3, 1), (9, 8), (20, 25)])
def test_the_p_value_covers_the_laws_between_its_grid(monkeypatch, cell, worse, better):
    n, rate, spent = 80, 0.1, 1e-5
    is_fine = cell < 1
    monkeypatch.setattr(_paired, "_CELL", cell)
    outcomes = np.array([(w, b) for b in range(n + 1) for w in range(n - b + 1)])
    level = _paired._score(np.array(worse), np.array(better), n, rate)
    region = outcomes[_paired._score(*outcomes.T, n, rate) <= level]
    low, high = stats.binomtest(better, n).proportion_ci(1 - spent)
    laws = np.linspace(low, min(high, 0.45), 150)
    exact = spent + max(chance(region, n, q + rate, q) for q in laws)
    found = paired_p_value(worse, better, n, rate, spent)
    assert exact <= found
    assert not is_fine or found < 1.02 * exact


def betting_power(losses, rate, delta):
    """Of Waudby-Smith and Ramdas's test, with stakes that follow the variance so far."""
    n = losses.shape[1]
    earlier = np.cumsum(losses**2, axis=1) - losses**2
    variances = (50 * rate + earlier) / (50 + np.arange(n))
    stakes = np.minimum(np.sqrt(-2 * math.log(delta) / (n * variances)), 0.9)
    wealth = np.cumsum(np.log1p(stakes * (rate - losses)), axis=1)
    return np.mean(wealth.max(axis=1) >= -math.log(delta))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("worse", "better", "rate", "rows"),
    [(0.005, 0.005, 0.01, 1280), (0.02, 0.01, 0.02, 2800), (0.04, 0.02, 0.05, 660)],
)
def test_it_needs_a_quarter_fewer_rows_than_betting(rng, worse, better, rate, rows):
    law = [worse, better, 1 - worse - better]
    draws = 3000
    error = 2 * math.sqrt(0.8 * 0.2 / draws)
    assert betting_power(rng.choice([1.0, -1, 0], (draws, rows), p=law), rate, 0.05) < 0.8 + error
    fewer = rows * 3 // 4
    outcomes, counts = np.unique(rng.multinomial(fewer, law, draws), axis=0, return_counts=True)
    passes = [paired_passes(w, b, fewer, rate, 0.05) for w, b, _ in outcomes.tolist()]
    assert counts[passes].sum() / draws > 0.8 - error
