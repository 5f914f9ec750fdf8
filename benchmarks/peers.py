"""The bivariate echelon model of the benchmarks, and the same model in statsmodels."""

import numpy as np
from scipy import linalg
from statsmodels.tsa.statespace.mlemodel import MLEModel

import carmajax as cj

BIVARIATE = cj.MCARMA(
    (1, 2), [-0.6, 0.3, 0.4, -1.5, -0.8, 0.5, -1.2], [[0.4751, -0.1622], [-0.1622, 0.3708]]
)


class StatsmodelsEchelon(MLEModel):
    """MCARMA with indices (1, 2), sampled at unit steps, in the order of `MCARMA.params`."""

    def __init__(self, y):
        super().__init__(y, k_states=3, k_posdef=3, initialization="stationary")
        self["design"], self["selection"] = np.eye(2, 3), np.eye(3)

    def transform_params(self, unconstrained):
        a, b, c = unconstrained[7:]
        return np.concatenate([unconstrained[:7], [a * a, a * b, b * b + c * c]])

    def untransform_params(self, constrained):
        root = np.linalg.cholesky(constrained[[7, 8, 8, 9]].reshape(2, 2))
        return np.concatenate([constrained[:7], root[np.tril_indices(2)]])

    def update(self, params, **keywords):
        p = super().update(params, **keywords)
        drift = np.array([[p[0], p[1], 0], [0, 0, 1], p[2:5]])
        loading = drift @ np.array([[1, 0], [0, 1], p[5:7]])
        diffusion = loading @ p[[7, 8, 8, 9]].reshape(2, 2) @ loading.T
        # Van Loan's block exponential holds both the transition and its noise.
        block = linalg.expm(np.block([[-drift, diffusion], [np.zeros((3, 3)), drift.T]]))
        self["transition"] = block[3:, 3:].T
        self["state_cov"] = block[3:, 3:].T @ block[:3, 3:]
