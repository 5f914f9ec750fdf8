"""What is doubtful about a structural VARMA estimate, in words."""

import numpy as np
from jaxtyping import Float

from carmajax.inference.whiteness import normality
from carmajax.linalg import lags
from carmajax.svarma.densities import GAUSSIAN, SKEWED, Density, by_shock
from carmajax.svarma.estimation.problem import Problem
from carmajax.svarma.labelling import margins
from carmajax.svarma.model import SVARMA, free_entries

# The fit looks for the least Gaussian rotation, so the test of normality must be a strict one.
_LOOKS_GAUSSIAN = 1e-3
# A random walk's fitted distance from the circle, times the rows, is below this in 95% of samples.
_UNIT_ROOT = 14.0
# The order of two shocks is in doubt if its margin is under so many standard errors.
_TIE = 2.0
# A mirror image that gains this much log-likelihood is clearly better.
_CLEARLY = 5.0
_MANY_MAXIMA = (
    "the likelihood has many local maxima of nearly this height, and this one may not be the "
    "highest: other values of key give other estimates; the order may be too high, or a series "
    "differenced too often"
)


def shapes_at_limits(model: SVARMA) -> list[str]:
    """The parameters of the densities that have run to an end of the range that is searched."""
    names = []
    for i, values in enumerate(by_shock(model.shocks, np.asarray(model.shape))):
        for shape, value in zip(model.shocks[i].shapes, values):
            if shape.searched and np.isclose(value, shape.searched, rtol=2e-3).any():
                names.append(f"{shape.name}[{i}]")
    return names


def optimum(converged: bool, unknown: list[str], limits: list[str]) -> list[str]:
    notices = {
        "the optimiser has not converged to a maximum, so the estimates and their errors are "
        "unreliable; try a lower order, or more starts": not converged,
        f"the information is singular: {', '.join(unknown)} are not identified by these data, and "
        "get no standard errors": bool(unknown),
        f"{', '.join(limits)} reached the end of the range and has no standard error; a large df "
        "means Gaussian tails, and df near 2 a shock that may have no finite variance": bool(
            limits
        ),
    }
    return [text for text, applies in notices.items() if applies]


def roots(problem: Problem, z: np.ndarray) -> list[str]:
    notices, (gap, _), circle = [], problem.gaps(z), problem.on_circle(z)
    if gap < min(_UNIT_ROOT / problem.nobs, 0.05):
        notices.append(
            f"a pole has modulus {1 - gap:.4f}, which these data cannot tell from a unit root, so "
            "the mean and long-run responses are unreliable; consider differencing"
        )
    for name in np.array(["ar", "ma"])[circle]:
        notices.append(
            f"the likelihood is highest with a root of {name} on the unit circle, so the estimate "
            f"stops just short of it; {name} gets no standard errors, and the others come from the "
            "outer product of the scores"
        )
    return notices + [_MANY_MAXIMA] * int(circle[1])


def other_side(gain: float) -> list[str]:
    return [
        f"a model that is not invertible has a log-likelihood {gain:.1f} higher, so these shocks "
        "and responses may be wrong, by a large factor; fit with invertible=False"
    ] * (gain > _CLEARLY)


def cancellation(problem: Problem, u: Float[np.ndarray, "m d"]) -> list[str]:
    """The model is identified only if no lagged errors are a combination of the lagged values.

    The rows times the least unexplained share are about the likelihood ratio against a model with
    a common factor, which has d + 1 parameters fewer; the bar is that of the BIC.
    """
    (p, q), size = problem.order, problem.form.size
    if not p or not q:
        return []
    if not np.isnan(problem.held_slopes[:, problem.form.given :]).all():
        return []  # held entries can rule the common factor out
    errors, values = (np.linalg.qr(x)[0] for x in (lags.lagged(u, q, q), problem.past[q:]))
    unexplained = 1 - np.linalg.norm(values.T @ errors, 2) ** 2
    if problem.nobs * unexplained > (size + 1) * np.log(problem.nobs):
        return []
    return [
        "the AR and MA parts nearly cancel, so ar and ma are poorly identified and their standard "
        "errors mislead; impulse responses suffer less, but try a lower order"
    ]


def gaussian_shocks(problem: Problem, model: SVARMA, shocks: Float[np.ndarray, "m d"]) -> list[str]:
    size, seen = problem.form.size, np.ones((len(shocks), 1), dtype=bool)
    normal = [
        j
        for j, density in enumerate(model.shocks)
        if density == GAUSSIAN or normality(shocks[:, [j]], seen).pvalue > _LOOKS_GAUSSIAN
    ]
    if len(normal) < 2:
        return []
    if problem.structural >= size * (size - 1) // 2:
        return [
            "more than one shock is or looks Gaussian, so B is identified only by its fixed "
            "entries and long-run effects (for Gaussian shocks, by default, the recursive "
            "ordering of the series)"
        ]
    return [
        f"shocks {', '.join(map(str, normal))} look Gaussian, and at most one may be: their "
        "columns of B, and the responses to them, are not identified"
    ]


def near_tie(problem: Problem, model: SVARMA, cov: Float[np.ndarray, "k k"]) -> list[str]:
    """The scheme's `margins` against their standard errors, by the delta method."""
    matrix, scheme = np.asarray(model.B), model.scheme
    if problem.structural or len(matrix) == 1:
        return []
    entries, gaps = free_entries(len(matrix), scheme), margins(matrix, scheme)
    places = sum(model.order) * matrix.size + np.arange(len(entries))
    values, moves = np.array([*gaps.values()]), np.zeros((len(entries), matrix.size))
    # Steps of a thousandth of a standard error suit any units.
    steps = 1e-3 * np.sqrt(cov.diagonal()[places])
    if not np.all(steps > 0):
        return []
    moves[np.arange(len(entries)), entries] = steps
    moved = [[*margins(matrix + x.reshape(matrix.shape), scheme).values()] for x in moves]
    slopes = (np.array(moved) - values).T / steps
    variances = ((slopes @ cov[np.ix_(places, places)]) * slopes).sum(axis=1)
    tied = [
        f"the sign of shock {i}" if i == j else f"the order of shocks {i} and {j}"
        for (i, j), near in zip(gaps, values**2 < _TIE**2 * variances)
        if near
    ]
    return [
        f"scheme {scheme} has a near tie in {', and in '.join(tied)}, so another sample could swap "
        "the columns of B, which their intervals do not allow for; tell the shocks apart by "
        "their responses, not by their numbers"
    ] * bool(tied)


def spread(shocks: Float[np.ndarray, "m d"]) -> list[str]:
    """A t density with df near 2 has most of its variance beyond the largest shock in the data."""
    return [
        f"shock {j} has a sample deviation of {deviation:.2f} where its density has 1, so sigma, "
        "the size of responses, variance shares and forecast intervals rest on the density's "
        "tails; compare with another density"
        for j, deviation in enumerate(shocks.std(axis=0))
        if not 0.65 < deviation < 1.6
    ]


def recentred(model: SVARMA) -> list[str]:
    return [
        "the densities lack the skewness of the shocks, so the mean and the forecasts rest on the "
        "average residual, and loglik is the maximum before that change"
        + '; shocks="skewed_t" may fit better'
        * (set(model.shocks) != {SKEWED})
    ]


def reordered(given: tuple[Density, ...], fitted: tuple[Density, ...]) -> list[str]:
    if [x.function for x in given] == [x.function for x in fitted]:
        return []
    return [f"the densities fit best in another order than was given: the shocks are {fitted}"]
