"""The general filter on arbitrary arrays, against dense algebra and automatic differentiation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

from carmajax.likelihood.general.filter import pull_back, run_filter
from carmajax.likelihood.general.model import LinearGaussian

STEPS, ENTRIES, STATES = 9, 2, 3
SMOOTH = ["transition", "state_noise", "loading", "values", "noise", "initial", "intercept"]


def drawn(seed, constant=False, steps=STEPS):
    """A model with an intercept, missing entries and a second path."""
    rng, own = np.random.default_rng(seed), 1 if constant else steps
    roots = rng.normal(size=(own + 1, STATES, STATES))
    covariances = roots @ roots.transpose(0, 2, 1)
    return LinearGaussian(
        transition=0.5 * rng.normal(size=(own, STATES, STATES)),
        state_noise=covariances[1:],
        loading=rng.normal(size=(own, ENTRIES, STATES)),
        values=rng.normal(size=(steps, ENTRIES, 1)),
        noise=rng.uniform(0.1, 1, (steps, ENTRIES)),
        seen=rng.uniform(size=(steps, ENTRIES)) < 0.75,
        restarts=np.isin(np.arange(steps), [0, 5]),
        initial=covariances[0],
        intercept=rng.normal(size=(steps, STATES, 1)),
    )


def dense_loglik(model):
    """Each state is its mean plus a matrix times all the standard shocks."""
    means, rows = [], []
    mean, weights = np.zeros(STATES), np.zeros((STATES, STEPS * STATES))
    for i, restart in enumerate(model.restarts):
        transition = model.transition[i] * ~restart
        mean, weights = transition @ mean + model.intercept[i, :, 0], transition @ weights
        shock = model.initial if restart else model.state_noise[i]
        weights[:, i * STATES : (i + 1) * STATES] = np.linalg.cholesky(shock)
        means.append(model.loading[i] @ mean)
        rows.append(model.loading[i] @ weights)
    seen = model.seen.ravel()
    rows = np.concatenate(rows)[seen]
    law = multivariate_normal(
        np.ravel(means)[seen], rows @ rows.T + np.diag(model.noise[model.seen])
    )
    return law.logpdf(model.values.ravel()[seen])


@pytest.mark.parametrize("seed", range(3))
def test_the_innovations_give_the_dense_likelihood(seed):
    model = drawn(seed)
    tape = jax.jit(run_filter)(model)[1]
    terms = norm.logpdf(tape.errors[..., 0], scale=np.sqrt(tape.variances))
    np.testing.assert_allclose(terms[model.seen].sum(), dense_loglik(model), rtol=1e-11)


@pytest.mark.parametrize("constant", [False, True])
def test_the_adjoint_is_that_of_automatic_differentiation(constant):
    model, rng = jax.tree.map(jnp.asarray, drawn(3, constant)), np.random.default_rng(4)
    d_errors = rng.normal(size=model.values.shape) * np.asarray(model.seen)[..., None]
    d_variances = rng.normal(size=model.noise.shape) * np.asarray(model.seen)

    def weighted(arrays):
        tape = run_filter(model._replace(**arrays))[1]
        return jnp.sum(d_errors * tape.errors) + jnp.sum(d_variances * tape.variances)

    expected = jax.jit(jax.grad(weighted))({name: getattr(model, name) for name in SMOOTH})
    found = jax.jit(lambda x: pull_back(x, *run_filter(x), d_errors, d_variances, SMOOTH))(model)
    # Only symmetric changes of a covariance have a meaning.
    expected["initial"] = (expected["initial"] + expected["initial"].T) / 2
    for name in SMOOTH:
        np.testing.assert_allclose(found[name], expected[name], atol=1e-9, err_msg=name)
