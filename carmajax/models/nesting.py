"""A model written as one of the next higher order, as a start for fitting that order."""

import numpy as np

from carmajax.models.carma import CARMA, DiagonalCARMA
from carmajax.models.echelon import echelon
from carmajax.models.mcarma import MCARMA


def with_index_raised(model: MCARMA, series: int, rate: float) -> MCARMA:
    """The same process with one more state, of pole -rate, which the driver does not reach."""
    space, size = model._space(), sum(model.indices)
    ar = np.asarray(model.polynomials()[0])
    # Seen along this vector, the new mode changes only that series' row of P.
    mode = np.linalg.inv(np.tensordot((-rate) ** np.arange(len(ar)), ar, 1))[:, series]
    drift = np.diag(np.append(np.zeros(size), -rate))
    drift[:size, :size] = space.A
    form = echelon(tuple(index + (i == series) for i, index in enumerate(model.indices)))
    basis = form.basis(drift, np.column_stack([space.C, mode]))
    gain = basis[:, :size] @ echelon(model.indices).gain(np.asarray(model.coefficients))
    coefficients = form.coefficients(basis @ drift @ np.linalg.inv(basis), gain)
    return MCARMA(form.indices, np.concatenate(coefficients), model.cov)


def with_order_raised(
    model: CARMA | DiagonalCARMA, order: tuple[int, int], rate: float
) -> CARMA | DiagonalCARMA:
    """`model` with a pole, a zero or both at -rate: the same process if both, or in the limit."""
    ar, ma = np.atleast_2d(model.ar), np.atleast_2d(model.ma)
    if order[0] > model.order[0]:
        ar, ma = np.array([np.convolve([1, *row], [1, rate])[1:] for row in ar]), ma * rate
    if order[1] > model.order[1]:
        ma = np.array([np.convolve(row, [1, 1 / rate]) for row in ma])
    return (
        CARMA(ar[0], ma[0])
        if isinstance(model, CARMA)
        else DiagonalCARMA(ar, ma, model.correlation)
    )
