"""The likelihood over a lag, as a table."""

from carmajax.core.types import Frame
from carmajax.estimators.estimate import Estimate
from carmajax.estimators.lags.profile import LagProfile, stored_profiles


def named_profiles(estimate: Estimate) -> dict[str, LagProfile]:
    if not (profiles := stored_profiles(estimate)):
        raise ValueError("the fit has estimated no lag; fit with lags=(least, greatest)")
    return {estimate.names[place]: x for place, x in profiles.items()}


def lag_frame(estimate: Estimate) -> Frame:
    import pandas as pd

    tables = [
        pd.DataFrame({"parameter": name, "lag": x.lags, "loglik": x.logliks})
        for name, x in named_profiles(estimate).items()
    ]
    return pd.concat(tables, ignore_index=True)
