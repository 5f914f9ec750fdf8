"""The process at any times, given the data and the posterior of the parameters."""

import dataclasses
from functools import cached_property, partial

import jax
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import to_host
from carmajax.core.memory import require_memory
from carmajax.core.types import Key
from carmajax.core.validation import as_count, as_flag, as_key
from carmajax.estimators.fitted_model import FittedModel
from carmajax.inference import mixture
from carmajax.inference.laws.standard import Laws, Mixture
from carmajax.inference.smoothing import smoother, smoothing_error
from carmajax.likelihood.parameters import at_params
from carmajax.results.predictions.forecast import Forecast
from carmajax.results.predictions.prediction import Request


class MixedPrediction(Forecast):
    """A mixture of the predictions of a posterior's draws. Its intervals are the mixture's own.

    Attributes:
        t: (m,), the times or dates, in the order asked for.
        mean, std: (m,) or (m, d), as pandas objects if the data were.
        cov: (m, d, d), the covariance between the series at each time.
    """

    def __init__(
        self,
        fitted: FittedModel,
        draws: Float[np.ndarray, "s k"],
        request: Request,
    ) -> None:
        fitted.require_build("a posterior's prediction")
        (query, chosen), noise = request.posed(fitted), request.noise
        data, times, columns = fitted.data, query.times, fitted.data.values.shape[1]
        require_memory(
            32 * len(draws) * len(times) * columns**2, f"predicting {len(times):,} times"
        )
        known, part = data.design(fitted.spec.trend), chosen.parts
        design = np.pad(known, ((0, len(times)), (0, 0))) if known.size else None
        kept = dataclasses.replace(data, values=np.where(fitted.kept, data.values, np.nan))
        start, variances = fitted.spec.start, data.errors**2
        self._smoother = smoother(fitted.system, start, kept, query, variances, design, part)
        self._model, self._draws = fitted.estimate.model, draws
        moments = mixture.moments(
            self._model, self._smoother.series, self._smoother.rows, draws, part
        )
        self._means, covs, jitter = to_host(moments)
        slopes = draws[:, len(self._model.param_names) :][:, : known.shape[1] * columns]
        slopes = slopes.reshape(len(draws), -1, columns)
        self._means = self._means + np.einsum("mdk,skd->smd", request.design(fitted), slopes)
        self._jitter = jitter * as_flag(noise, "noise")
        covs = covs + self._jitter[:, None, :, None] * np.eye(columns)[None, None]
        self._sds = np.sqrt(np.maximum(covs.diagonal(axis1=2, axis2=3), 0.0))
        apart = self._means - self._means.mean(axis=0, keepdims=True)
        cov = np.mean(covs + apart[..., None] * apart[..., None, :], axis=0)
        super().__init__(data, query, self._means.mean(axis=0), cov)

    @cached_property
    def _laws(self) -> Laws:
        scale = np.where(self._std > 0, self._std, 1.0)
        parts = ((self._means - self._mean[None]) / scale[None], self._sds / scale[None])
        entries = zip(*(x.reshape(len(x), -1).T for x in parts))
        return Laws(
            [partial(Mixture, *x) for x in entries], np.arange(scale.size).reshape(scale.shape)
        )

    def sample(self, paths: int, *, key: Key) -> Float[np.ndarray, "paths m *d"]:
        """Joint draws at these times, each under another draw of the parameters."""
        count = as_count(paths, "paths")
        choice_key, path_key, jitter_key = jax.random.split(as_key(key), 3)
        require_memory(16 * count * self._mean.size, f"drawing {count:,} path(s)")
        chosen = np.asarray(jax.random.randint(choice_key, (count,), 0, len(self._draws)))
        drawn = self._means[chosen]
        for i, place in enumerate(chosen):
            at_draw = at_params(self._model, self._smoother.series, self._draws[place])[:2]
            error = smoothing_error(*at_draw, self._smoother.part, path_key, i)
            drawn[i] += np.asarray(error)[self._smoother.rows]
        drawn += np.sqrt(self._jitter[chosen])[:, None] * np.asarray(
            jax.random.normal(jitter_key, drawn.shape)
        )
        return drawn[:, :, 0] if self._data.vector else drawn
