"""The constants of the search. Gains and margins are in units of log-likelihood."""

from carmajax.models.starts.proposals import FAINT as FAINT
from carmajax.models.starts.proposals import RIVAL as RIVAL
from carmajax.models.starts.proposals import SAME as SAME

# A local search.

# It stops when a Newton step promises less than half of this: while optima are being compared,
# and for the one that is reported.
LOOSE, TIGHT = 1e-4, 1e-11
# A smaller gain in an objective of order one is lost in its rounding, however many rows it has.
RESOLVED = 1e-14
# No step moves a coordinate by more than this many natural steps.
LONGEST_STEP = 2.0


def brief_budget(moving: int) -> int:
    """Return the evaluations after which starts are compared: enough for BFGS to learn a basin."""
    return 4 + 3 * moving


def surrogate_budget(moving: int) -> int:
    """Return the same for a surrogate search, where each further evaluation holds up all lanes."""
    return 4 + 2 * moving


def loose_budget(moving: int) -> int:
    """Return the evaluations after which a search to the `LOOSE` tolerance is given up."""
    return 30 * moving


def tight_budget(size: int) -> int:
    """Return the same for the `TIGHT` tolerance."""
    return 100 * size


# The multistart.

# Compiled code takes a fit's starts in groups of this many, which fill a CPU's widest vector.
LANES = 8
# In a batch a CPU takes so many descents side by side, or the surrogates of so many members.
BATCH_LANES, BATCH_SURROGATES = 32, 8
# So many loose optima, if they are within `CLOSE` of the best, are compared once they are tight.
FINALISTS = 3
CLOSE = 0.5
# The data hardly exclude an optimum against which the odds are below 100; so many are reported.
HARDLY, RIVALS = 4.6, 5
# After its brief run, a search that is this far behind the best is not waited for.
HOPELESS = 5.0
# A round of the wide search counts as a success if it gains this much.
GAINED = 10 * SAME
# A surrogate search ends once so many starts are within `AGREEMENT` of a best that has no rival.
AGREEING, AGREEMENT = 3, 0.1
# Without seeds from data, the user's coordinates are multiplied by exp(spread u) for u uniform in
# ±½, with these spreads in turn. This share of them is shifted too, so that signs can change.
SPREADS, SHIFTED = (1.0, 3.5, 7.0), 0.25

# The check with the exact Hessian.

# An estimate has converged when a Newton step would move it by less than 0.03 standard errors.
CONVERGED = 1e-3
# Below this Newton decrement no further descent is tried; at most so many are.
SETTLED, ATTEMPTS = 1e-7, 4
# A further descent counts if it gains this much.
PROGRESS = 1e-9
# From a saddle, two further starts lie this many natural steps downhill, one on each side.
OFF_SADDLE = 0.1
# An estimate that rests on a bound, as a pure sinusoid's does, has converged if no more than this
# lies beyond.
BEYOND_BOUND = 0.25

# The doubts after which the wide search is run.

# The optimum falls short of what the surrogate search found by this much.
SHORTFALL = 0.05
# A coordinate has a standard error above this many natural steps.
WEAK = 0.35
# A pole and a zero gain less than half of this, and so could do as well in many other places.
IDLE = 1.5
# White noise gives a line as high as the residuals' with less than this chance.
LINE = 0.01
