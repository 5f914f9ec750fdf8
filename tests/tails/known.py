"""Fits that stand at a known model, for tests of what follows a fit."""

import numpy as np

import carmajax as cj
from carmajax.api.arguments import specify
from carmajax.data.observations import observe
from carmajax.estimators.estimate import Estimate
from carmajax.estimators.fitted_model import FittedModel

OU, OSCILLATOR = cj.CARMA([0.5], [1.0]), cj.CARMA([0.6, 2.0], [1.0, 0.5])
NIG = cj.levy.NIG(1.0, 0.3, 1.0)


def known(model, y, driver=None, **placing):
    data, params = observe(y, **placing), np.asarray(model.params)
    size, columns = len(params), data.values.shape[1]
    errors = (np.zeros((size, size)), "sandwich", np.ones(size, dtype=bool), 0.0, True, [])
    extras = (np.zeros((0, columns)), np.zeros(columns))
    estimate = Estimate(model, model.param_names, params, *errors, *extras)
    return cj.Fit(FittedModel(estimate, data, specify(model=model, driver=driver)))
