"""Whether a fit's inputs reach back as far as its response remembers."""

import numpy as np

from carmajax.estimators.fitted_model import FittedModel
from carmajax.models.wrappers.base import layer_of
from carmajax.models.wrappers.forced import Forced

# After so many of its time scales, a response has forgotten all but 5% of its start.
_FORGOTTEN = 3.0


def input_warnings(fitted: FittedModel) -> list[str]:
    """An input is taken as zero before its first time, which is doubtful if it begins otherwise."""
    data, response = fitted.data, fitted.whole_system.response
    if response is None or (layer := layer_of(fitted.estimate.model, Forced)) is None:
        return []
    # A start that is not stationary takes up whatever the model's own dynamics remember.
    has_own = layer.response is not None
    if not has_own and (fitted.spec.initial != "stationary" or fitted.system.conditioned):
        return []
    slowest = -np.linalg.eigvals(response.dynamics).real.max()
    if slowest <= 0:  # a diffuse level takes it up
        return []
    for course in (x for x in data.courses if x.hold != "impulse"):
        codes = course.codes_of(data.row_members, len(data.times))
        leads = data.times - course.bounds(codes)[0]
        firsts = np.append(course.values, 0.0)[np.searchsorted(course.codes, codes)]
        if np.any((leads * slowest < _FORGOTTEN) & (firsts != 0) & data.seen.any(axis=1)):
            remedy = "" if has_own else ', or use initial="conditional"'
            return [
                f"the input {course.name!r} counts as zero before its first time, and the "
                f"response remembers that for about {_FORGOTTEN / slowest:.3g}, into the data; "
                f"give its earlier values, or a first row of zero if it was so{remedy}"
            ]
    return []
