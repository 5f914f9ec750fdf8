"""What a warning may advise: only changes that the same call would accept, and has not made."""

from typing import NamedTuple

from carmajax.estimators.specification import EXACT_METHODS, Specification
from carmajax.models.system import System


class Remedies(NamedTuple):
    """Each phrase is empty where there is no such change."""

    simpler: str = "a lower order"
    richer: str = "a higher order"
    starts: str = "more starts"
    jitter: str = "jitter=True"
    trend: str = "fitting a trend (trend=True)"
    unit_root: str = "a unit root (cj.RandomWalk or cj.Integrated) in place of differencing"
    cycle: str = "an undamped cj.Cycle"
    robust: str = 'method="robust"'
    selection: str = "select_order"
    is_panel: bool = False


def either(*phrases: str, lead: str = "; try ") -> str:
    """Return the phrases that are not empty as one piece of advice, or nothing."""
    kept = [x for x in phrases if x]
    return lead + ", or ".join(kept) if kept else ""


def remedies_of(spec: Specification, system: System, has_windows: bool) -> Remedies:
    """Return those for a fit whose template has this system."""
    usual, order = Remedies(), spec.structure.order if spec.structure else ()
    is_free = spec.initial == "stationary" and not (spec.lags or spec.random_mean)
    is_exact = spec.method in EXACT_METHODS and "steady_state" not in spec.options
    may_sum = (
        is_exact
        and system.continuous
        and (len(system.mean) == 1 or bool(spec.lags or system.parts))
    )
    is_plain = is_free and system.initial is None
    is_plain &= not (has_windows or spec.grouped or system.has_extras)
    # A law is fitted to all values, and the robust method would set its jumps aside.
    may_trim = is_plain and "steady_state" not in spec.options and not isinstance(spec.driver, str)
    simpler = richer = ""
    if system.parts:
        simpler, richer = "fewer components" * (len(system.parts) > 1), 'a further "oscillator"'
    elif order:
        simpler, richer = usual.simpler * (max(order) > 1), usual.richer
    unit_root = usual.unit_root * (may_sum and is_free and not system.unit_roots)
    # Inputs without a response pass through the process, which a cycle or an integral cannot do.
    passes_inputs = bool(spec.inputs) and not spec.response
    if passes_inputs:
        unit_root = unit_root.replace(" or cj.Integrated", "")
    if system.conditioned:
        simpler, unit_root = simpler or "a lower rank", "a lower rank (see select_rank)"
    return Remedies(
        simpler,
        richer,
        usual.starts * (not spec.lags),
        usual.jitter * (not spec.jitter and system.noise is None and system.classes is None),
        usual.trend * (not spec.trend and system.unit_roots < 2 and not system.conditioned),
        unit_root,
        usual.cycle * (may_sum and is_free and not passes_inputs),
        usual.robust * (may_trim and spec.method != "robust"),
        usual.selection * bool(order),
        spec.grouped,
    )
