"""The result of `Fit.posterior`."""

import dataclasses
import importlib.util
import textwrap
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from carmajax.core.compiled import compiled
from carmajax.core.types import (
    Array,
    ArrayLike,
    AxesLike,
    Figure,
    FilePath,
    Frame,
    Labels,
    Record,
    Times,
    Window,
)
from carmajax.core.validation import as_choice, as_level, on_host
from carmajax.data.beyond.extension import regressors_at
from carmajax.data.beyond.future import future_times
from carmajax.estimators.fitted_model import FittedModel
from carmajax.estimators.posterior import checks
from carmajax.estimators.posterior.mixing import mixing
from carmajax.estimators.posterior.sampling import Sampled
from carmajax.files.archive import require_shapes, write_archive
from carmajax.inference.priors import restore_prior
from carmajax.models.base import Model
from carmajax.results import saving
from carmajax.results.features import feature_frame
from carmajax.results.posterior.prediction import MixedPrediction
from carmajax.results.predictions import prediction
from carmajax.results.predictions.components import Component
from carmajax.results.text import WIDTH, Text, number, report, table

# Predictions and spectra take so many of the draws, evenly spread.
_USED = 500


@compiled
def _spectra(model: Model, draws: Array, omega: Array) -> Array:
    size = len(model.param_names)
    return jax.lax.map(lambda x: model.with_params(x[:size]).spectral_density(omega), draws)


def _quantiles(draws: np.ndarray, level: float) -> Float[np.ndarray, "k 3"]:
    tail, absent = (1 - as_level(level)) / 2, np.isnan(draws).all(axis=0)
    quantiles = np.nanquantile(np.where(absent[None], 0.0, draws), [0.5, tail, 1 - tail], axis=0)
    return np.where(absent[:, None], np.nan, quantiles.T)


def _count(size: float) -> str:
    return "-" if np.isnan(size) else f"{size:.0f}"


class Posterior:
    """Draws of a fit's k parameters, given the data and the priors.

    Attributes:
        draws: (draws, k), one chain after another.
        param_names: the k names.
        priors: the law of each variable, by its name. A mean and slopes have flat ones.
        r_hat, effective_size, tail_effective_size: (k,), ArviZ's rank R-hat and its effective
            sizes of the bulk and the tails; NaN for a fixed parameter.
        divergences: the number of steps that diverged.
        warnings: what is doubtful; empty if nothing is.
    """

    def __init__(self, fitted: FittedModel, sampled: Sampled) -> None:
        self._fitted, self._sampled, self._data = fitted, sampled, fitted.data
        self.draws = sampled.params.reshape(-1, sampled.params.shape[-1])
        self.param_names, self.priors = fitted.estimate.names, dict(sampled.priors)
        self._names = [*self.param_names, *sampled.feature_names]
        both = np.concatenate([sampled.params, sampled.features], axis=-1)
        self._all, self._mixing = both.reshape(len(self.draws), -1), mixing(both)
        of_params = (x[: len(self.param_names)] for x in self._mixing)
        self.r_hat, self.effective_size, self.tail_effective_size = of_params
        self.divergences = int(sampled.diverging.sum())
        self.warnings = checks.of_chains(self._names, self._mixing, sampled.diverging)
        self.warnings += sampled.warnings
        self._used = self.draws[:: -(-len(self.draws) // _USED)]

    def conf_int(self, level: float = 0.95) -> Float[np.ndarray, "k 2"]:
        """Equal-tailed credible intervals, with one row (lower, upper) for each parameter."""
        return _quantiles(self.draws, level)[:, 1:]

    def features(self, level: float = 0.95) -> Frame:
        """The rows of `Fit.features`, with medians and equal-tailed credible intervals."""
        rows = _quantiles(self._all[:, len(self.param_names) :], level)
        return feature_frame({"names": self._sampled.feature_names, "rows": rows})

    @on_host("predict")
    def predict(
        self,
        t: Times | None = None,
        *,
        regressors: ArrayLike | None = None,
        noise: bool = False,
        window: Window | None = None,
        component: Component | None = None,
        group: Labels | None = None,
    ) -> MixedPrediction:
        """As `Fit.predict`, with the uncertainty of the parameters: a mixture over 500 draws."""
        request = prediction.asked(self._fitted, t, window, group, component, regressors, noise)
        return MixedPrediction(self._fitted, self._used, request)

    @on_host("forecast")
    def forecast(
        self,
        steps: int = 1,
        *,
        dt: float | None = None,
        regressors: ArrayLike | None = None,
        noise: bool = True,
        group: Labels | None = None,
    ) -> MixedPrediction:
        """As `Fit.forecast`, with the uncertainty of the parameters."""
        query = future_times(self._data, steps, dt, self._fitted.time_scale, group)
        given = regressors_at(self._data, query, regressors)
        return MixedPrediction(self._fitted, self._used, prediction.Request(query, given, noise))

    def summary(self, level: float = 0.95) -> Text:
        """Medians, intervals, the priors, how well the chains mixed, and the warnings."""
        tail, (chains, length) = 50 * (1 - as_level(level)), self._sampled.diverging.shape
        rows = [
            [name, *map(number, row), number(r_hat, 4), *map(_count, sizes)]
            for name, row, r_hat, *sizes in zip(
                self._names, _quantiles(self._all, level), *self._mixing
            )
        ]
        ends = f"[{tail:.3g}%", f"{100 - tail:.4g}%]"
        header = ["", "median", *ends, "R-hat", "effective", "tail"]
        unit = f"; times in {self._data.time_unit}s" * bool(self._data.time_unit)
        facts = (
            f"{chains} chains of {length} draws, of which {self.divergences} diverged{unit}. R-hat "
            f"is at most {np.nanmax(self._mixing.r_hat):.3f}, and the draws count as at least "
            f"{np.nanmin(self._mixing[1:]):.0f} independent ones."
        )
        priors = [f"Prior of {name}: {prior}" for name, prior in self.priors.items()]
        sections = [textwrap.wrap(facts, WIDTH), table(header, rows)]
        sections.append([*priors, "Any mean and slopes have flat priors."])
        title = f"Posterior of {self._fitted.estimate.model._title()}"
        return report(title, sections, self.warnings)

    def plot(
        self, kind: str = "corner", *, level: float = 0.95, ax: AxesLike | None = None
    ) -> Figure:
        """Draw the features and the other parameters in pairs, or the "spectrum" with its band.

        `ax` is for the spectrum: one matplotlib Axes, or one for each series.
        """
        from carmajax.plots import canvas, posterior

        estimate, data, level = self._fitted.estimate, self._data, as_level(level)
        if as_choice(kind, "kind", ("corner", "spectrum")) == "corner":
            if ax is not None:
                raise ValueError('a corner plot makes its own axes; ax= is for kind="spectrum"')
            size, count = len(estimate.model._with_mean(None).param_names), len(self.param_names)
            # Features stand for the dynamics only where they say all of them.
            spec = self._fitted.spec
            size *= self._fitted.system.initial is None and not (spec.grouped or spec.lags)
            shown = [
                *range(count, len(self._names)),
                *(j for j in range(size, count) if estimate.free[j]),
            ]
            shown = [j for j in shown if np.isfinite(self._all[:, j]).any()][:10]
            return posterior.plot_corner(
                [self._names[j] for j in shown], self._all[:, shown], level
            )
        steps, poles = np.diff(data.axis), np.linalg.eigvals(self._fitted.system.dynamics)
        peaks = poles.imag[(poles.imag > 0) & (poles.real < 0) & self._fitted.system.continuous]
        highest = max(
            np.pi / np.median(steps[steps > 0]), 0 if data.step else 2 * peaks.max(initial=0)
        )
        omega = np.union1d(np.geomspace(np.pi / steps.sum(), highest, 300), peaks)
        columns = data.values.shape[1]
        curves = np.reshape(
            _spectra(estimate.model, self._used, omega), (-1, len(omega), columns, columns)
        )
        axes = canvas.stacked_axes(ax, columns, 6.5, 4.0)
        for j, panel in enumerate(axes):
            names = canvas.series_label(data, j), data.time_unit
            posterior.draw_spectrum(panel, omega, np.asarray(curves)[..., j, j].real, level, *names)
        return canvas.figure_of(axes[0])

    def to_arviz(self) -> Any:
        """The chains of the parameters and the features, in ArviZ's own container."""
        if importlib.util.find_spec("arviz") is None:
            raise ImportError(
                "to_arviz needs ArviZ, which is not installed; run: pip install arviz"
            )
        import arviz

        sampled = self._sampled
        chains = self._all.T.reshape(-1, *sampled.diverging.shape)
        groups: Record = {
            "posterior": dict(zip(self._names, chains)),
            "sample_stats": {"diverging": sampled.diverging, "lp": sampled.density},
        }
        return (
            arviz.from_dict(**groups)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict(groups)
        )

    def save(self, path: FilePath) -> None:
        """Write the draws, the priors and the data to one file, which `load` reads."""
        priors = {name: x._record() for name, x in self.priors.items()}
        sampled = vars(self._sampled) | {"priors": priors}
        write_archive(
            path, saving.fit_record(self._fitted) | {"kind": "posterior", "sampled": sampled}
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __repr__(self) -> str:
        title = self._fitted.estimate.model._title()
        return f"<Posterior of {title}: {len(self.draws)} draws, {len(self.warnings)} warning(s)>"


def restore_posterior(record: Record, build: Callable[[Array], Model] | None) -> Posterior:
    fitted, stored = saving.restore_fit(record, build), record["sampled"]
    shape = stored["diverging"].shape
    sizes = len(fitted.estimate.names), len(stored["feature_names"])
    require_shapes(stored, params=(*shape, sizes[0]), features=(*shape, sizes[1]), density=shape)
    priors = {name: restore_prior(x) for name, x in stored["priors"].items()}
    return Posterior(fitted, dataclasses.replace(Sampled(**stored), priors=priors))
