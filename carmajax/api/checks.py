"""Tests and intervals that a fit offers beyond its standard errors."""

import dataclasses
import importlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from carmajax.api.diagnostics import Diagnostics, diagnose
from carmajax.api.estimates import normal_quantile
from carmajax.api.fitted import Fitted
from carmajax.api.profile import Profile, interval
from carmajax.api.replicates import Bootstrap
from carmajax.api.specification import as_seed
from carmajax.inference import rank
from carmajax.inference.residuals import Residuals, linearise
from carmajax.inference.whiteness import Verdict, chi_square
from carmajax.likelihood.kalman import kalman_innovations
from carmajax.likelihood.series import Innovations, Series, make_series
from carmajax.linalg.arrays import as_count, as_finite
from carmajax.linalg.compiled import compiled
from carmajax.models.base import Model
from carmajax.simulation.driver import Driver
from carmajax.simulation.outliers import Outliers


@dataclasses.dataclass(frozen=True, eq=False)
class Derived:
    """A function of a fitted model, with its uncertainty by the delta method.

    Attributes:
        estimate: its value, of any shape.
        cov: (m, m), the covariance of its m entries in flat order; NaN where not determined.
    """

    estimate: np.ndarray
    cov: Float[np.ndarray, "m m"] = dataclasses.field(repr=False)

    @property
    def stderr(self) -> np.ndarray:
        """Standard errors, in the shape of `estimate`."""
        return np.sqrt(np.maximum(self.cov.diagonal(), 0.0)).reshape(self.estimate.shape)

    def conf_int(self, level: float = 0.95) -> np.ndarray:
        """estimate ± z stderr, with a last axis of (lower, upper)."""
        margin = normal_quantile(level) * self.stderr
        return np.stack([self.estimate - margin, self.estimate + margin], axis=-1)

    def __repr__(self) -> str:
        return f"Derived(estimate={self.estimate}, stderr={self.stderr})"


def _innovations(model: Model, series: Series, params: Array) -> Innovations:
    """At a fit's `params`, which end with any slopes and jitter."""
    size, columns = len(model.param_names), series.values.shape[1]
    last = size
    if series.regressors is not None:
        last += columns * series.regressors.shape[1]
        slopes = params[size:last].reshape(-1, columns)
        series = series.replace(values=series.values - series.regressors @ slopes)
    if last < len(params):
        noise = series.noise + jnp.broadcast_to(params[last:], series.noise.shape)
        series = series.replace(noise=noise)
    return kalman_innovations(model.with_params(params[:size])._system(), series)


@compiled
def _residuals(model: Model, series: Series, params: Array, directions: Array) -> Residuals:
    rows = len(series.values)
    return linearise(lambda x: _innovations(model, series, x), params, directions, rows)


@compiled
def _loglik(model: Model, series: Series, params: Array) -> Float[Array, ""]:
    return _innovations(model, series, params).loglik(series.seen)


class Checks(Fitted):
    """The methods of `Fit` that test the model and its parameters."""

    def _raw_series(self) -> Series:
        data, design = self._data, self._data.design(self._spec.trend)
        values = np.where(self._kept, data.values, np.nan)
        return make_series(values, data.steps, data.errors**2, design if design.size else None)

    def _free_index(self, name: str) -> int:
        if name not in self.param_names:
            raise ValueError(f"{name!r} is not a parameter; they are {', '.join(self.param_names)}")
        if not self._estimate.free[self.param_names.index(name)]:
            raise ValueError(f"{name!r} was fixed in this fit, so it has no uncertainty")
        return self.param_names.index(name)

    def diagnostics(
        self, lags: int | None = None, *, key: PRNGKeyArray | int | None = None
    ) -> Diagnostics:
        """Test the residuals for correlation, a wrong spectrum, dependence and non-normality.

        The result has `portmanteau`, `grenander_rosenblatt`, `cramer_von_mises`, `squares` and
        `normality`, each with a `statistic` and a `pvalue`. The first three allow for estimated
        parameters and for jumps. The last two reject whenever the driver is far from Brownian.

        Args:
            lags: for the portmanteau tests, counted in rows; by default 20, or a fifth of the rows.
            key: varies the draws behind the p-values, which are deterministic with or without it.

        >>> y = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0)
        >>> cj.fit(y, order=(2, 1)).diagnostics().portmanteau.pvalue > 0.01
        True
        """
        kept = np.flatnonzero(self._kept.any(axis=1))
        lags = max(min(20, len(kept) // 5), 1) if lags is None else as_count(lags, "lags")
        if lags > len(kept) // 2:
            raise ValueError(f"lags must be at most half of the {len(kept)} rows, got {lags}")
        directions = np.eye(len(self.params))[:, self._estimate.free]
        found = _residuals(self.model, self._raw_series(), self.params, directions)
        residuals = jax.tree.map(np.asarray, found).rows(kept)
        if not all(np.isfinite(x).all() for x in residuals):
            raise ValueError("the fitted model has no finite residuals to test; see its warnings")
        return diagnose(residuals, self._kept[kept], lags, as_seed(key))

    def delta_method(self, function: Callable[[Any], ArrayLike]) -> Derived:
        """A function of the model, with the covariance J cov J' for its exact Jacobian J.

        `function` maps a model to a real number or array, and is written with `jax.numpy`. The
        result has `estimate`, `stderr`, `cov` and `conf_int(level)`.

        >>> y = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0)
        >>> decay = cj.fit(y, order=(2, 1)).delta_method(lambda model: 2 / model.ar[0])
        >>> bool(abs(decay.estimate - 2 / 0.6) < 3 * decay.stderr)
        True
        """
        if not callable(function):
            raise TypeError(f"function must map a model to a number or an array, got {function!r}")

        def at(params: Array) -> tuple[Array, Array]:
            value = jnp.asarray(function(self.model.with_params(params)))
            if jnp.iscomplexobj(value):
                raise TypeError("function must give real values; take .real, .imag or abs()")
            return (1.0 * value,) * 2

        size = len(self.model.param_names)
        slopes, value = jax.jacfwd(at, has_aux=True)(jnp.asarray(self.params[:size]))
        jacobian = np.asarray(slopes).reshape(-1, size)
        jacobian, cov = np.where(self._estimate.free[:size], jacobian, 0.0), self.cov[:size, :size]
        lost = (jacobian[:, np.isnan(cov.diagonal())] != 0).any(axis=1)
        cov = jacobian @ np.nan_to_num(cov) @ jacobian.T
        return Derived(np.asarray(value), np.where(lost[:, None] | lost[None, :], np.nan, cov))

    def wald_test(self, restrictions: Mapping[str, float] | Callable[[Any], ArrayLike]) -> Verdict:
        """Test that r = 0 by r' Cov(r)^-1 r, which is chi-square with the rank of r as its `df`.

        `restrictions` is a dict from parameter names to values, or a function of the model as in
        `delta_method`. The test uses `cov`, and so allows for jumps if that is the sandwich. It is
        not valid on a boundary, such as zero jitter. The result has `statistic`, `pvalue` and `df`.

        >>> y = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0)
        >>> cj.fit(y, order=(2, 1)).wald_test({"a1": 0.6, "a2": 2.0}).df
        2
        """
        if isinstance(restrictions, Mapping):
            chosen = [self._free_index(name) for name in restrictions]
            values = [as_finite(x, f"restrictions[{k!r}]", ()) for k, x in restrictions.items()]
            gap, cov = self.params[chosen] - values, self.cov[np.ix_(chosen, chosen)]
        elif callable(restrictions):
            derived = self.delta_method(restrictions)
            gap, cov = derived.estimate.ravel(), derived.cov
        else:
            raise TypeError(
                "restrictions must be a dict from parameter names to values, or a function of the "
                f"model that is zero under the hypothesis; got {restrictions!r}"
            )
        if not np.isfinite(cov).all() or not np.isfinite(gap).all():
            raise ValueError("restrictions involve what this fit does not determine; see warnings")
        if not len(gap) or not (cov.diagonal() > 0).all():
            raise ValueError("restrictions must be given, and each must depend on a free parameter")
        variances, directions = rank.principal(cov, rank.unit_scales(cov.diagonal()))
        parts, distinct = gap @ directions, variances > rank.SINGULAR
        if np.any(abs(parts[~distinct]) > 1e-4 * (1 + np.linalg.norm(parts))):
            raise ValueError("restrictions contradict each other, or outnumber the parameters")
        return chi_square(np.sum(parts[distinct] ** 2 / variances[distinct]), int(distinct.sum()))

    def profile_interval(self, name: str, level: float = 0.95) -> Float[np.ndarray, " 2"]:
        """The values of one parameter that a likelihood ratio test does not reject: (lower, upper).

        The others are fitted again at each value, so the interval follows a skewed likelihood, and
        exists for a parameter without a standard error. An end is infinite if the data set no
        bound, and is the edge of the valid models if that comes first. With sandwich errors the
        ratio is scaled by Hessian variance / sandwich variance, which allows for jumps.

        >>> y = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0)
        >>> lower, upper = cj.fit(y, order=(2, 1)).profile_interval("mean", level=0.99)
        >>> bool(lower < 0 < upper)
        True
        """
        index, quantile = self._free_index(name), normal_quantile(level)
        if self.method != "qml":
            raise ValueError(f'a profile needs a fit by method="qml", not "{self.method}"')
        profile: Callable[[float], float] = Profile(self._spec, self._data, self._estimate, index)
        if self._estimate.free.sum() == 1:
            series, own = self._raw_series(), np.arange(len(self.params)) == index

            def profile(value: float) -> float:
                return float(_loglik(self.model, series, np.where(own, value, self.params)))

        centre, stderr = float(self.params[index]), float(self.stderr[index])
        return interval(profile, centre, self.loglik, stderr, quantile, self.cov_type == "sandwich")

    def bootstrap(
        self,
        replications: int = 999,
        *,
        key: PRNGKeyArray | int,
        driver: Driver | None = None,
        outliers: Outliers | None = None,
        statistic: Callable[[Any], ArrayLike] | None = None,
        engine: str = "auto",
        workers: int | None = None,
        chunk_size: int | None = None,
        checkpoint: Any = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """A parametric bootstrap: simulate the fitted model, and fit each path as the data were.

        The paths have the data's times, gaps, error bars and regressors, and the fitted jitter.
        The result has `estimate`, `replicates`, `stderr`, `bias`, `conf_int` and `summary`.

        Args:
            replications: the number of paths. Path i depends only on the key and i.
            key: a JAX key or an integer.
            driver: one of `carmajax.levy`. The default is Brownian motion, which understates the
                error of the scale if the data have jumps.
            outliers: an `Outliers` for the paths. Without it, flagged values are missing in them.
            statistic: a function from a model to a number or an array, in place of `params`.
            engine, workers, chunk_size, checkpoint, progress: as in `fit_many`.

        >>> y = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0)
        >>> cj.fit(y, order=(2, 1)).bootstrap(4, key=1).replicates.shape
        (4, 5)
        """
        # The batch engine is built on this layer, so it can only be reached at run time.
        return importlib.import_module("carmajax.batch.bootstrap").bootstrap_fit(
            self,
            replications,
            key,
            driver,
            outliers,
            statistic,
            engine=engine,
            workers=workers,
            chunk_size=chunk_size,
            checkpoint=checkpoint,
            progress=progress,
        )
