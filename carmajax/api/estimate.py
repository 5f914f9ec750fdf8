"""A whole fit as a pure function."""

from collections.abc import Sequence

from carmajax.api.arguments import on_clock, specify
from carmajax.core.arrays import is_traced
from carmajax.core.types import ArrayLike, Labels, Times, Window
from carmajax.core.validation import as_choice
from carmajax.data.classes import labels_in
from carmajax.data.inputs import UNIT_STEP
from carmajax.data.observations import observe
from carmajax.data.rows import rows_of
from carmajax.data.traced import exposed_rows, traced_rows, unpadded
from carmajax.estimators.methods.table import METHODS
from carmajax.estimators.preparation import make_problem
from carmajax.estimators.pure import PureFit, pure_fit
from carmajax.models.base import Model
from carmajax.models.sums.names import Components


def estimate(
    y: ArrayLike,
    order: tuple[int, int] | None = None,
    *,
    indices: Sequence[int] | None = None,
    diagonal: bool = False,
    model: Model | None = None,
    dt: ArrayLike = UNIT_STEP,
    t: Times | None = None,
    yerr: ArrayLike | None = None,
    mean: bool | None = None,
    jitter: bool = False,
    method: str = "qml",
    cov_type: str = "sandwich",
    starts: int | None = None,
    components: Components | None = None,
    initial: str = "stationary",
    window: Window | None = None,
    group: Labels | None = None,
    random_mean: bool = False,
    drivers: int | None = None,
    steady_state: bool = False,
    cov_lags: int | None = None,
) -> PureFit:
    """`fit` as one compiled function, which works under `jit`, `vmap`, `shard_map` and `grad`.

    The arguments are those of `fit`, and `method` is "qml", "reml", "weighted" or "whittle". `y`,
    `t`, `yerr`, `dt` and the values of `model` may be traced; with `window` or `group`, the times
    may not. Trailing rows of NaN in `y` are padding, whatever `t` and `yerr` hold there, so that
    series of different lengths can be stacked. Lags need `fit`.

    The result is a pytree with `model`, `params` (m,), `stderr` (m,), `cov` (m, m), `loglik`,
    `converged` and `status`. Where the status is 0 it is the result of `fit`, which would give no
    warning. Otherwise the status is a sum of these flags:

    - 1: the data are not valid, and all figures are NaN. Concrete data raise an error instead.
    - 2: the optimiser has not converged.
    - 4: a wider search, as `fit` would now run, might find a better optimum. Sums always have it.
    - 8: some parameters are not identified, and their standard errors are NaN.
    - 16: the order may be too high.
    - 32: the model is nearly non-stationary.
    - 64: a pole is too fast for the sampling.
    - 128: the standard errors are not of the kind asked for, or some are missing.
    - 256: isolated outliers weigh on the estimates.
    - 512: the periodogram suffers from leakage.
    - 1024: the mean is taken as zero, but the data are far from it.
    - 2048: the error bars or the shortest steps are too small for the compiled filter; use `fit`.
    - 4096: a narrow peak may be due to chance; `fit` gives its false-alarm probability.
    - 8192: the residuals hold a periodic signal.
    - 32768: jumps and short gaps make the errors unsafe; use `method="weighted"`.

    `model`, `params` and `loglik` have first derivatives in the data, by the implicit function
    theorem: dθ = -H^-1 dg, for the objective's gradient g and Hessian H. They mean nothing under
    the flags 1, 2 and 8. Derivatives of `stderr` and `cov`, and second derivatives, are NaN.

    >>> ys = cj.simulate(cj.CARMA([0.5], [1.0]), 200, key=0, paths=3)
    >>> found = jax.vmap(lambda y: cj.estimate(y, order=(1, 0)))(ys)
    >>> found.params.shape, found.status.tolist()
    ((3, 3), [0, 0, 0])
    """
    pure = {name: way.pure for name, way in METHODS.items() if way.pure and way.pure.criteria}
    if isinstance(method, str) and method in set(METHODS) - set(pure):
        raise ValueError(f"estimate has no method={method!r}; use fit, or one of {list(pure)}")
    if labels_in(jitter) is not None:
        raise ValueError("estimate takes no jitter by labels; use fit or fit_many")
    way = pure[as_choice(method, "method", pure)]
    spec = specify(
        order,
        indices=indices,
        diagonal=diagonal,
        model=model,
        mean=mean,
        jitter=jitter,
        method=method,
        cov_type=cov_type,
        starts=starts,
        components=components,
        initial=initial,
        random_mean=random_mean,
        drivers=drivers,
        steady_state=steady_state,
        cov_lags=cov_lags,
    )
    spec, placed = on_clock(spec, None, group is not None), window is not None or group is not None
    if is_traced(y, dt, t, yerr):
        if placed:
            return pure_fit(spec, exposed_rows(y, yerr, dt=dt, t=t, window=window, group=group))
        return pure_fit(spec, traced_rows(y, dt, t, yerr))
    data = (
        observe(y, dt, t, yerr, window=window, group=group) if placed else unpadded(y, dt, t, yerr)
    )
    if not is_traced(model):
        way.require(make_problem(spec, data))
    return pure_fit(spec, rows_of(data))
