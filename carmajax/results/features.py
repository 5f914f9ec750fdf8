"""Features and their intervals as tables."""

import textwrap
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from carmajax.core.types import Frame, Record
from carmajax.estimators.fitted_model import FittedModel
from carmajax.models.features import Feature, rates_of
from carmajax.results.text import WIDTH, number, table

_COLUMNS = ["estimate", "lower", "upper"]
# A summary waits for the profiles up to so many rows times the square of the states.
_AFFORDABLE = 2**17
# Wald intervals cover well under their level where the data span fewer time scales than this:
# of a plain decay, and of an oscillation.
_SCALES = (100, 40)


def feature_frame(record: Record) -> Frame:
    import pandas as pd

    return pd.DataFrame(
        np.array(record["rows"]), pd.Index(record["names"], name="feature"), _COLUMNS
    )


def feature_columns(records: dict[int, Record], labels: Sequence[Hashable]) -> Frame:
    """One row for each series, with NaN for a feature that it lacks."""
    import pandas as pd

    names = list(
        dict.fromkeys(x for _, record in sorted(records.items()) for x in record.get("names", ()))
    )
    values = np.full((len(labels), len(names), 3), np.nan)
    for i, record in records.items():
        if "names" in record:
            values[i, [names.index(x) for x in record["names"]]] = record["rows"]
    titles = [x for name in names for x in (name, f"lower[{name}]", f"upper[{name}]")]
    index = pd.Index(labels, name="series", tupleize_cols=False)
    frame = pd.DataFrame(values.reshape(len(labels), len(titles)), index, titles)
    return frame.assign(failure=[records[i].get("failure", "") for i in range(len(labels))])


def feature_coverage(records: dict[int, Record], truth: list[Feature]) -> Frame:
    """See `Study.features`."""
    import pandas as pd

    table_of_all, rows = feature_columns(records, range(len(records))), {}
    for name, _, true, *_ in truth:
        titles = [name, f"lower[{name}]", f"upper[{name}]"]
        reported = table_of_all.reindex(columns=titles).dropna(subset=name)
        estimate, lower, upper = (x.astype(float) for _, x in reported.items())
        counted = len(reported) + (table_of_all["failure"] != "").sum()
        rows[name] = {
            "truth": true,
            "median": estimate.median(),
            "lower": lower.median(),
            "upper": upper.median(),
            "unbounded": ((lower <= 0) | (upper == np.inf)).mean(),
            "reported": len(reported) / len(table_of_all),
            "coverage": ((lower <= true) & (true <= upper)).sum() / (counted or np.nan),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("feature")


def _wald_doubt(fitted: FittedModel, rows: np.ndarray) -> str:
    estimate, times = fitted.estimate, fitted.data.axis
    poles = np.linalg.eigvals(fitted.system.dynamics) + 0j
    slowest = max(np.asarray(rates_of(poles, fitted.system.continuous)), key=np.real)
    scales = (times[-1] - times[0]) * abs(slowest.real)
    if np.isnan(estimate.stderr[estimate.free]).any():
        return "some errors do not exist"
    if 0 < scales < _SCALES[bool(slowest.imag)]:
        return f"the data span only {scales:.2g} times the longest time scale"
    return "the data leave a feature unbounded" * bool(np.isinf(rows).any() or (rows == 0).any())


def is_affordable(fitted: FittedModel) -> bool:
    return fitted.data.nobs * len(fitted.system.dynamics) ** 2 <= _AFFORDABLE


def feature_lines(fitted: FittedModel, intervals: Callable[[], Record], level: float) -> list[str]:
    """A summary's section on the features."""
    if fitted.unbuilt is not None:
        return []
    if not is_affordable(fitted):
        return ["With so many rows, the intervals of the features are left to features()."]
    try:
        names, rows = intervals().values()
    except ValueError as error:
        return textwrap.wrap(f"The features have no intervals: {error}.", WIDTH)
    if not names:
        return []
    tail, notes = 50 * (1 - level), []
    header = ["feature, by likelihood", "estimate", f"[{tail:.3g}%", f"{100 - tail:.4g}%]"]
    for side, ends, bound in (("upper", rows[:, 2], np.inf), ("lower", rows[:, 1], 0)):
        if open_ := [name for name, x in zip(names, ends) if x == bound]:
            notes.append(f"The data set no {side} bound on {', '.join(open_)}.")
    if doubt := _wald_doubt(fitted, rows):
        notes.append(
            f"Do not trust the parameters' Wald intervals above: {doubt}. Use these, or "
            'conf_int(kind="likelihood").'
        )
    body = table(header, [[name, *(number(x, 4) for x in row)] for name, row in zip(names, rows)])
    return body + [line for note in notes for line in textwrap.wrap(note, WIDTH)]
