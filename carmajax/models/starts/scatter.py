"""Starts for a model that has none from data: given points, and random changes to them."""

import numpy as np

from carmajax.models.starts.proposals import Proposal, Proposals, Searched, Site

_MOST_ROUNDS = 4


def _varied(site: Site, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    z, size, spread = z.copy(), site.coordinates.size, rng.choice([0.3, 1.0, 2.0])
    scales = site.coordinates.scales(z[:size])
    factors, shifts = spread * rng.normal(size=(2, size)) * (scales > 0)
    z[:size] *= np.exp(factors)
    z[:size] += shifts * scales * (rng.random(size) < 0.25)
    return z


def scatter(site: Site, centres: list[np.ndarray], insist: bool = False) -> Proposals:
    """Propose the centres, and changes to them for as long as those find new optima.

    With `insist` the centres come from a search of their own, so one round is enough. It is tried
    even beyond the user's number of starts if no centre is valid.
    """
    yield Proposal(site, centres[: site.starts])
    wanted = 8 + 2 * site.coordinates.size if site.starts is None else site.starts - len(centres)
    if not centres or (wanted <= 0 and (site.optima or not insist)):
        return Searched(site)

    rng, wanted = np.random.default_rng(site.seed), max(wanted, 1)
    finalists = max(4, wanted // 3) if site.starts is None else wanted
    most = _MOST_ROUNDS if site.starts is None and not insist else 1
    for _ in site.rounds(lambda: 2 if len(site.optima) > 1 else 0, most):
        parents = centres + [x.z for x in site.optima[:1]]
        count = (4 if site.optima else 40) * wanted
        candidates = [_varied(site, parents[i % len(parents)], rng) for i in range(count)]
        yield Proposal(site, (), finalists, [candidates], wanted, displaces=False)
    return Searched(site)
