"""Exact probabilities from mpmath, by other routes than the library's."""

import mpmath as mp

mp.mp.dps = 40


def _beyond(log_density, start, stop, scale):
    """The integral from start towards stop of a density that falls on the given scale."""
    sign = 1 if stop > start else -1
    marks = [start + sign * scale * m for m in (0, 1, 3, 9, 27, 81, 243)]
    marks = [m for m in marks if sign * (stop - m) > 0] + [stop]
    top = log_density(start)  # mpmath's tolerance is absolute
    return abs(mp.quad(lambda x: mp.exp(log_density(x) - top), marks)) * mp.exp(top)


def norm_tail(k, eps, d=None, scale=1.0):
    k, eps, scale = mp.mpf(k), mp.mpf(eps), mp.mpf(scale)
    low, high, a = (1 - eps) / scale**2, (1 + eps) / scale**2, k / 2
    end = mp.inf if d is None else d / k

    def log_density(x):
        if d is None:
            return a * mp.log(a) - mp.loggamma(a) + (a - 1) * mp.log(x) - a * x
        b, y = (d - k) / 2, x * k / d
        normaliser = mp.loggamma(a + b) - mp.loggamma(a) - mp.loggamma(b) + mp.log(k / d)
        return normaliser + (a - 1) * mp.log(y) + (b - 1) * mp.log(max(1 - y, mp.mpf(10) ** -60))

    width = 1 / (a * eps + mp.sqrt(a))
    upper = _beyond(log_density, high, end, width) if high < end else 0
    return upper + (_beyond(log_density, low, mp.mpf(0), width) if low > 0 else 0)


def inner_upper_tail(k, eps, r):
    """P(pU − qU′ > eps), integrating over U′."""
    a, p, q = mp.mpf(k) / 2, (1 + mp.mpf(r)) / 2, (1 - mp.mpf(r)) / 2

    def integrand(y):
        threshold = max(0, 1 + (eps + q * (y - 1)) / p)
        density = mp.exp(a * mp.log(a) - mp.loggamma(a) + (a - 1) * mp.log(y) - a * y)
        return density * mp.gammainc(a, a * threshold, mp.inf, regularized=True)

    kink = max(0, 1 - (p + eps) / q)
    with mp.workdps(20):
        return mp.quad(integrand, sorted({0, kink, 0.25, 0.5, 0.75, 1, 1.5, 3, mp.inf}))
