"""Long-format data, and what pandas inputs may not do."""

import numpy as np
import pandas as pd
import pytest

from carmajax.data.observations import observe


def test_bands_become_columns_and_nothing_is_lost():
    data = observe(
        [1.0, 2, 3, 4, 5], t=[7, 5, 5, 7, 7], band=list("rrggg"), yerr=[0.1, 0.2, 0.3, 0.4, 0.5]
    )
    assert data.names == ("g", "r") and data.times.tolist() == [5, 7, 7]
    np.testing.assert_array_equal(data.values, [[3, 2], [4, 1], [5, np.nan]])
    np.testing.assert_array_equal(data.errors, [[0.3, 0.2], [0.4, 0.1], [0.5, 0]])


def test_nullable_and_masked_values_are_missing():
    for y in (pd.Series([1, None, 3], dtype="Int64"), np.ma.masked_equal([1, -99, 3], -99)):
        np.testing.assert_array_equal(observe(y).values[:, 0], [1, np.nan, 3])


def test_a_date_column_among_the_values_is_refused():
    with pytest.raises(TypeError, match="'day'.* as the index"):
        observe(pd.DataFrame({"day": pd.date_range("2020-01-01", periods=3), "y": [1, 2, 3]}))
