"""`fit_many` against single fits."""

import numpy as np
import pandas as pd
import pytest

import carmajax as cj
from carmajax.batch import bulk
from carmajax.core import tasks
from carmajax.data.many.members import for_each
from tests.oracles import BIVARIATE, M, T, dense_loglik


@pytest.fixture(scope="module")
def paths():
    return np.array([cj.simulate(M, 500, key=k) for k in range(20)])


def test_one_bad_member_leaves_the_others_unchanged(paths):
    spoilt = paths.copy()
    spoilt[7] = 3.0
    batch, clean = cj.fit_many(spoilt, order=(2, 1)), cj.fit_many(paths, order=(2, 1))
    assert list(batch.failures) == [7] and "constant" in batch.failures[7]
    assert np.isnan(batch.params[7]).all() and np.isnan(batch.loglik[7])
    assert batch.converged.tolist() == [i != 7 for i in range(20)]
    np.testing.assert_array_equal(np.delete(batch.params, 7, 0), np.delete(clean.params, 7, 0))
    assert "1 failed, such as 7: y is constant" in batch.summary()
    assert [fit is None for fit in batch] == [i == 7 for i in range(20)]
    with pytest.raises(ValueError, match="series 7 has no fit"):
        batch[7]


def test_a_member_is_the_fit_of_that_series(paths):
    index = pd.date_range("2001-01-01", periods=500, freq="MS")
    batch = cj.fit_many(pd.DataFrame({"a": paths[0], "$b": paths[1] + 9}, index), order=(2, 1))
    single = cj.fit(pd.Series(paths[1] + 9, index, name="$b"), order=(2, 1))
    assert batch["$b"].summary() == batch[-1].summary() == single.summary()
    np.testing.assert_array_equal(batch[1].model.params, single.model.params)
    pd.testing.assert_series_equal(batch[1].residuals, single.residuals)
    row = batch.to_frame().loc["$b"]
    assert (row["stderr[a1]"], row["aicc"], row["failure"]) == (single.stderr[0], single.aicc, "")


def test_faulty_data_are_marked_with_their_reasons(paths):
    ys = [paths[0], [], [1.0, np.inf], ["a", "b"], paths[1, :4], paths[:2].T, None]
    batch = cj.fit_many(ys, order=(2, 1))
    words = ["empty", "infinite", "real numbers", "too few", "2 columns", "None"]
    assert all(word in batch.failures[i] for i, word in enumerate(words, 1)) and batch.converged[0]


def test_a_checkpoint_restores_fits_and_knows_its_data(paths, tmp_path, monkeypatch):
    first = cj.fit_many(paths[:3], order=(2, 1), checkpoint=tmp_path)
    monkeypatch.setattr(tasks, "execute", None)
    again = cj.fit_many(paths[:3], order=(2, 1), checkpoint=tmp_path)
    monkeypatch.undo()  # a summary has calls of its own
    assert again[2].summary() == first[2].summary()
    with pytest.raises(ValueError, match="differs in its data"):
        cj.fit_many(paths[1:4], order=(2, 1), checkpoint=tmp_path)


@pytest.mark.slow
def test_many_lengths_need_few_compiles_and_padding_changes_nothing(monkeypatch):
    rng, programs = np.random.default_rng(0), set()
    ts = [T[:n] for n in range(101, 201)]
    errors = [rng.uniform(0.05, 0.2, len(t)) for t in ts]
    paths = np.asarray(cj.simulate(M, t=T, key=0, paths=100))
    ys = [y[: len(e)] + e * rng.normal(size=len(e)) for y, e in zip(paths, errors)]

    def recorded(call, execute=tasks.execute):
        programs.add(call.signature())
        return execute(call)

    def dispatched(program, *arguments, dispatch=bulk.dispatch):
        programs.add(tasks.Call(program, arguments).signature())
        return dispatch(program, *arguments)

    monkeypatch.setattr(tasks, "execute", recorded)
    monkeypatch.setattr(bulk, "dispatch", dispatched)
    batch = cj.fit_many(ys, order=(2, 1), t=ts, yerr=errors)
    assert 0 < len(programs) <= 6 and batch.converged.all()
    for i in (0, 27, 28, 91, 92, 99):
        dense = dense_loglik(batch[i].model, ys[i], ts[i], errors[i])
        np.testing.assert_allclose(batch.loglik[i], dense, rtol=1e-9)


@pytest.mark.slow
def test_multivariate_series():
    ys = cj.simulate(BIVARIATE, 2000, key=0, paths=2)
    batch = cj.fit_many(ys, indices=(1, 2), starts=1)
    single = cj.fit(ys[1], indices=(1, 2), starts=1)
    np.testing.assert_array_equal(batch[1].model.params, single.model.params)


@pytest.mark.parametrize(
    ("name", "series", "shape", "each"),
    [
        ("t", (9,), (9,), (9,)),
        ("t", (9, 2), (3, 9), (9,)),
        ("t", (3,), (3,), (3,)),
        ("dt", (3,), (3,), ()),
        ("band", (9,), (3, 9), (9,)),
        ("yerr", (9,), (), ()),
        ("yerr", (9,), (3,), ()),
        ("yerr", (9,), (9,), (9,)),
        ("yerr", (3,), (3, 3), (3,)),
        ("yerr", (9, 2), (2,), (2,)),
        ("yerr", (9, 2), (9, 2), (9, 2)),
        ("yerr", (9, 2), (3, 9, 2), (9, 2)),
        ("regressors", (9,), (9, 4), (9, 4)),
        ("regressors", (9,), (3, 9), (9,)),
    ],
)
def test_arguments_are_shared_or_split(name, series, shape, each):
    found = for_each(np.ones(shape), name, [np.ones(series)] * 3, None)
    assert [np.shape(x) for x in found] == [each] * 3


@pytest.mark.parametrize(
    ("ys", "keywords", "message"),
    [
        ([], {}, "empty"),
        (np.arange(9.0), {}, "use fit for one series"),
        (3.0, {}, "ys must be"),
        (np.ones((2, 50)), {}, "every series failed.*constant"),
        (np.ones((2, 50)), {"t": [np.arange(50)] * 3}, "3 entries for 2 series"),
        (np.ones((9, 9)), {"yerr": np.ones(9)}, "could be shared"),
        ({"a": np.ones(9)}, {"t": {"b": np.arange(9)}}, "no entry for the series 'a'"),
        (np.ones((2, 50)), {"engine": "gpu"}, "engine must be"),
        (np.ones((2, 50)), {"chunk_size": 0}, "chunk_size"),
        (np.ones((2, 50)), {"checkpoint": True}, "path of a directory"),
        (np.ones((2, 50)), {"orders": 1}, "unexpected keyword"),
    ],
)
def test_bad_input_is_named(ys, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cj.fit_many(ys, order=(2, 1), **keywords)
