"""A scikit-learn transformer for every family."""

import warnings
from typing import Any, Self

import jax
import numpy as np
import scipy.sparse

from jlrp._backend.devices import keeps_float64
from jlrp._backend.threads import refuse_fork
from jlrp._core import checks, extras
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import as_samples, is_pandas
from jlrp._core.rows import dense
from jlrp.bounds._choice import choose
from jlrp.bounds._dimensions import min_eps
from jlrp.bounds._numerics import round_up
from jlrp.projections._apply import project, reconstruct, to_matrix
from jlrp.projections._base import Family, MapSpec
from jlrp.projections._families import draw

extras.require("sklearn", "sklearn", "jlrp.sklearn")

from sklearn import base, exceptions  # noqa: E402
from sklearn.utils import validation  # noqa: E402

__all__ = ["RandomProjection"]

_DTYPES = [np.float64, np.float32]


def _known(X: Any) -> Any:
    """scikit-learn checks the names of a DataFrame's columns, and has its own errors to raise."""
    is_its_own = is_pandas(X) or isinstance(X, list) or scipy.sparse.issparse(X)
    return X if is_its_own or not hasattr(X, "dtype") else as_samples(X, "X")


class RandomProjection(
    base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, base.BaseEstimator
):
    """A scikit-learn transformer that projects dense or sparse samples with a random map.

    `fit` sets `projection_` and `n_components_`, and `components_` forms the matrix when it is
    read. If "auto" would not reduce the dimension, it warns and uses the orthogonal family, which
    keeps the guarantee and never needs more than the input dimension. It also warns if the k that
    you give exceeds d.

    Args:
        n_components: The target dimension k, or "auto" for `jlrp.min_dim` of the samples given to
            `fit`. Defaults to "auto".
        family: A family. With `n_components="auto"`, "auto" chooses a fast one as `jlrp.draw_for`
            does. Defaults to "gaussian".
        eps: The relative error allowed in squared distances, in (0, 1). Defaults to 0.1.
        delta: The probability of failure allowed. Defaults to 0.05.
        options: A dict of further arguments for `jlrp.draw`.
        random_state: An integer s, which means `jax.random.key(s)`, or a NumPy `RandomState`.

    Examples:
        >>> RandomProjection(3, random_state=0).fit_transform(np.eye(10)).shape
        (10, 3)
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        family: str | Family = "gaussian",
        eps: float = 0.1,
        delta: float = 0.05,
        options: dict[str, Any] | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.family = family
        self.eps = eps
        self.delta = delta
        self.options = options
        self.random_state = random_state

    def _automatic(self, n: int, d: int, sparse: bool, options: dict[str, Any]) -> MapSpec:
        family_options = {name: value for name, value in options.items() if name != "stored"}
        if family_options.pop("scale", 1) != 1:
            raise ValueError("n_components='auto' is proved for a map of scale 1; give a number")
        spec = choose(n, d, self.eps, self.delta, self.family, sparse, family_options)
        if spec.k < d or spec.traits.is_haar:
            return spec
        least = choose(n, d, self.eps, self.delta, "orthogonal", sparse, {})
        capped = {name: min(value, d) for name, value in spec.options}
        reach = min_eps(n, d, self.delta, family=spec.family, d=d, **capped)
        warnings.warn(
            f"a {spec.family.name} map needs k = {spec.k} for eps = {self.eps}, and at k = d = {d} "
            f"proves only eps = {round_up(reach, 2):g}; using an orthogonal map, which needs "
            f"k = {least.k}",
            stacklevel=3,
        )
        return least

    def _key(self) -> jax.Array:
        state = validation.check_random_state(self.random_state)  # also refuses a bad seed
        given = isinstance(self.random_state, int | np.integer)
        return jax.random.key(np.uint32(self.random_state if given else state.randint(2**31)))

    def fit(self, X: Any, y: Any = None) -> Self:
        """Draw the map. Only the shape of X matters.

        Args:
            X: The samples, of shape (n, d).
            y: It is ignored.

        Returns:
            The transformer itself.
        """
        refuse_fork()
        X = validation.validate_data(self, _known(X), accept_sparse="csr", dtype=_DTYPES)
        n, d = X.shape
        options = self.options or {}
        if self.n_components == "auto":
            spec = self._automatic(max(n, 2), d, is_sparse(X), options)
            stored = options.get("stored", spec.is_worth_storing) or spec.traits.is_haar
            options = dict(spec.options, stored=stored)
            family: str | Family = spec.family
            k = spec.k
        elif self.family == "auto":
            raise ValueError("family='auto' chooses k too; leave n_components at 'auto'")
        else:
            family = self.family
            k = checks.size("n_components", self.n_components)
        if k > d:
            message = f"n_components = {k} exceeds the {d} features, so nothing is reduced"
            warnings.warn(message, exceptions.DataDimensionalityWarning, stacklevel=2)
        self.projection_ = draw(self._key(), family, d=d, k=k, **options)
        self.n_components_ = self._n_features_out = self.projection_.k
        return self

    @property
    def components_(self) -> np.ndarray:
        return np.array(to_matrix(self.projection_))

    def transform(self, X: Any) -> np.ndarray:
        """The projected samples, in the dtype of X. An accelerator computes them in float32.

        Args:
            X: The samples, of shape (n, d), dense or sparse.

        Returns:
            A dense array of shape (n, k).
        """
        validation.check_is_fitted(self)
        refuse_fork()
        X = validation.validate_data(
            self, _known(X), accept_sparse="csr", dtype=_DTYPES, reset=False
        )
        with jax.enable_x64(X.dtype == np.float64 and keeps_float64()):
            return np.array(project(self.projection_, X), X.dtype)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The samples of least norm that project to X.

        Args:
            X: Projected samples, of shape (n, k).

        Returns:
            An array of shape (n, d).
        """
        validation.check_is_fitted(self)
        refuse_fork()
        X = dense(validation.check_array(_known(X), accept_sparse="csr", dtype=_DTYPES))
        with jax.enable_x64(X.dtype == np.float64 and keeps_float64()):
            return np.array(reconstruct(self.projection_, X), X.dtype)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
