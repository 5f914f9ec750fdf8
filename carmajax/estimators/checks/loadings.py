"""Whether the first series show enough of the factors to set their scale."""

import numpy as np

from carmajax.estimators.fitted_model import FittedModel
from carmajax.models.wrappers.base import layer_of
from carmajax.models.wrappers.factors import Factors

# A loading is a ratio. If its error is above this share of it, the denominator may be zero.
_VAGUE = 0.4
# It is so only for a series that shows this many times as much of the factor, for its spread.
_LARGE = 2.0


def loading_warnings(fitted: FittedModel) -> list[str]:
    estimate, data = fitted.estimate, fitted.data
    if (factors := layer_of(estimate.model, Factors)) is None:
        return []
    count, spreads = factors.loadings.shape[1], np.nanstd(fitted.values, axis=0)
    sizes = abs(np.asarray(factors.loadings))
    errors = estimate.stderr[len(factors.process.param_names) :][: sizes.size].reshape(sizes.shape)
    is_large = sizes * spreads[None, :count] > _LARGE * spreads[count:, None]
    if not (is_large & ~(errors <= _VAGUE * sizes)).any():
        return []
    first = data.column_label(0) if count == 1 else f"the first {count} series"
    return [
        f"the loadings are not identified: they are measured against {first}, where the data show "
        "too little of the factors; put first the series that show them best, or lower factors="
    ]
