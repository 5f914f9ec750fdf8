"""Fits with inputs: the references, what follows a fit, and the refusals."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import carmajax as cj
from carmajax.cli import main
from tests.components import dense
from tests.shared_data import groundwater, shared

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
DAYS = pd.date_range("2019-10-01", periods=700)
RAIN = pd.DataFrame({"rain": RNG.gamma(0.3, 10, 700), "pump": RNG.random(700) < 0.2}, DAYS) * 1.0
DATES = DAYS[np.sort(RNG.choice(np.arange(90, 600), 200, replace=False))]
TRUTH, INPUTS = cj.CARMA([0.3], [0.2], 5.0), cj.Inputs(RAIN, response=[0.1], gain=[0.5, -2.0])
# What the sample of the saved format was fitted to. Later values are kept back for forecasts.
KNOWN = cj.Inputs(RAIN[: DATES[-1]], response=1)


def heads(key=0):
    return pd.Series(cj.simulate(TRUTH, t=DATES, inputs=INPUTS, key=key, time_unit="day"), DATES)


@pytest.fixture(scope="module")
def fit():
    return cj.fit(heads(), (1, 0), inputs=KNOWN)


def expected_response(fit, dates, name=None):
    frame = RAIN.set_axis((DAYS - DATES[0]).days)
    gain = fit.inputs.gain * (1 if name is None else RAIN.columns == name)
    at = dense.entries(1, t=np.asarray((dates - DATES[0]).days, float))
    return dense.response(fit.model, at, frame, gain, fit.inputs.response)


def test_it_finds_the_truth_at_the_dense_likelihood(fit):
    assert fit.param_names == ["a1", "b0", "response.a1", "gain[rain]", "gain[pump]", "mean"]
    assert np.all(abs(fit.params - [0.3, 0.2, 0.1, 0.5, -2.0, 5.0]) < 3 * fit.stderr)
    rest, days = heads() - expected_response(fit, DATES), (DATES - DATES[0]).days.to_numpy(float)
    assert fit.loglik == pytest.approx(dense.loglik(fit.model, rest.to_numpy(), t=days))
    assert not fit.warnings and "Time scale of the response" in fit.summary()


def test_forecasts_take_future_inputs_and_invent_none(fit):
    with pytest.raises(ValueError, match="do not cover.*'rain'.*inputs="):
        fit.forecast(5, dt=1.0)
    with pytest.raises(ValueError, match="do not cover the time from"):
        fit.forecast(5, dt=1.0, inputs=RAIN[DATES[-1] :].iloc[3:])
    ahead = pd.date_range(DATES[-1], periods=41)[1:]
    found = fit.forecast(40, dt=1.0, inputs=RAIN[ahead[0] :])
    last = heads().iloc[-1] - expected_response(fit, DATES[-1:]) - fit.params[-1]
    decay = np.exp(-fit.params[0] * np.arange(1, 41))
    expected = fit.params[-1] + expected_response(fit, ahead) + last * decay
    np.testing.assert_allclose(found.mean, expected)
    by_rows = fit.forecast(40, dt=1.0, inputs=RAIN.loc[ahead].to_numpy())
    np.testing.assert_allclose(by_rows.mean, expected)


def test_each_input_is_a_component(fit):
    found = fit.predict(DATES[:9], component="pump")
    np.testing.assert_allclose(found.mean, expected_response(fit, DATES[:9], "pump"))
    assert np.all((found.std > 0) & (found.std < 0.5 * abs(found.mean)))


def test_the_saved_sample_opens_with_its_inputs(fit):
    loaded = cj.load(Path(__file__).parents[1] / "results" / "samples" / "inputs-v5.npz")
    np.testing.assert_allclose(loaded.params, fit.params, rtol=1e-4)
    forecasts = (x.forecast(9, dt=1.0, inputs=RAIN).mean for x in (loaded, fit))
    np.testing.assert_allclose(*forecasts, rtol=1e-4)


@slow
def test_responses_have_their_errors_and_figures(fit):
    (rate, gain), h = fit.params[2:4], np.array([0.0, 7.0, 1e4])
    step, impulse = fit.response(h), fit.response(h, "impulse")
    np.testing.assert_allclose(step.estimate[:, 0, 0], gain * (1 - np.exp(-rate * h)))
    np.testing.assert_allclose(
        impulse.estimate[:, 0, 0], gain * rate * np.exp(-rate * h), atol=1e-12
    )
    np.testing.assert_allclose(step.stderr[-1, 0], fit.stderr[3:5], rtol=1e-6)
    assert len(fit.plot("response").axes) == 4 and len(fit.plot("components").axes) == 4
    assert fit.plot().axes and fit.diagnostics().portmanteau.pvalue > 0.01


@slow
def test_all_that_refits_keeps_the_inputs(fit):
    y = heads()
    early = cj.fit(y[:150], (1, 0), inputs=cj.Inputs(RAIN[: DATES[149]], response=1))
    whole = early.append(y[150:], inputs=RAIN[DATES[149] :])
    assert whole.loglik == pytest.approx(early.apply(y, inputs=RAIN).loglik)
    assert whole.loglik == pytest.approx(
        cj.loglik(early.model, y, inputs=whole.inputs, time_unit="day")
    )
    assert fit.backtest(0.5).to_frame().eval("abs(error) < 2 * std").mean() > 0.85
    assert np.all(abs(fit.bootstrap(40, key=0).stderr / fit.stderr - 1) < 0.5)
    lower, upper = fit.conf_int(kind="likelihood").T
    errors = cj.fit(y, (1, 0), inputs=KNOWN, cov_type="hessian").stderr
    np.testing.assert_allclose((upper - lower) / 3.92, errors, rtol=0.25)
    batch = cj.fit_many({"a": y, "b": heads(1)}, (1, 0), inputs={"a": KNOWN, "b": KNOWN})
    np.testing.assert_allclose(batch.params[0], fit.params, rtol=1e-5)
    assert cj.select_order(y, 2, inputs=KNOWN, criterion="bic").order == (1, 0)


@slow
def test_inputs_tell_on_which_side_a_zero_lies():
    u, model = RNG.normal(size=400), cj.CARMA([1.0, 0.5], [1.0, -0.8])
    y = cj.simulate(model, 400, inputs=cj.Inputs(u, gain=3.0), key=0)
    fit = cj.fit(y, (2, 1), inputs=u, mean=False)
    assert np.all(abs(fit.params - [1.0, 0.5, 1.0, -0.8, 3.0]) < 3 * fit.stderr)
    assert "'0' counts as zero before its first time" in fit.warnings[0]


@slow
def test_the_references():
    y, u = np.loadtxt(shared("inputs/step.csv"), delimiter=",").T
    fit = cj.fit(y, (1, 0), inputs=pd.DataFrame({"u": u}), initial="conditional")
    assert fit.loglik == pytest.approx(-64.909156, abs=1e-5) and not fit.warnings
    np.testing.assert_allclose(fit.params[[0, 2]], [0.200643, 4.9857], rtol=1e-4)

    head, weather = groundwater()
    fit = cj.fit(head[:"2009"], (1, 0), inputs=cj.Inputs(weather, response=1), jitter=True)
    assert fit.loglik == pytest.approx(577.11, abs=0.01) and not fit.warnings
    np.testing.assert_allclose([1 / fit.params[2], fit.params[3]], [159, 702], rtol=2e-3)
    errors = fit.predict(head["2010":].index).mean - head["2010":]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(0.119, abs=1e-3)


@slow
def test_the_commands(fit, capsys, tmp_path):
    files = {name: str(tmp_path / f"{name}.csv") for name in ("head", "rain", "pump")}
    for name, x in {"head": heads(), **RAIN}.items():
        x.rename(name).rename_axis("date").to_csv(files[name])
    tables, saved = ["--inputs", files["rain"], files["pump"]], str(tmp_path / "fit.npz")
    model = ["--order", "1", "0", "--response", "1", "--json", "--save", saved]
    assert main(["fit", files["head"], *model, *tables]) == 0
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(fit.loglik)
    assert main(["forecast", saved, "--at", "2021-08-01", "--json", *tables]) == 0
    expected = fit.predict(["2021-08-01"], inputs=RAIN).mean
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)["mean"], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("keywords", "said"),
    [
        ({"inputs": RAIN["2020-03":]}, "do not cover the time.*begins at 2020-03-01"),
        ({"inputs": RAIN[:"2020"]}, "do not cover the time.*ends at 2021-01-01"),
        ({"inputs": RAIN.mask(RAIN > 30)}, "'rain' is missing.*fillna"),
        ({"inputs": RAIN.to_numpy()}, "700 rows without times"),
        ({"inputs": RAIN.set_axis(np.arange(700.0))}, "index of inputs must hold times"),
        ({"inputs": pd.concat([RAIN, RAIN + 1])}, "two values at"),
        ({"inputs": RAIN * 0}, "zero"),
        ({"inputs": RAIN, "method": "whittle"}, "takes no inputs"),
        ({"inputs": RAIN, "order": None, "components": ["integrated"]}, "response=1"),
        ({"inputs": RAIN, "order": None, "components": {"rain": "drw"}}, "both named 'rain'"),
    ],
)
def test_refusals(keywords, said):
    with pytest.raises(ValueError, match=said):
        cj.fit(pd.Series(RNG.normal(size=200), DATES), **{"order": (1, 0)} | keywords)


def test_a_simulation_needs_the_gains():
    with pytest.raises(ValueError, match="need their gain"):
        cj.simulate(TRUTH, t=DATES, inputs=KNOWN, key=0, time_unit="day")
    with pytest.raises(ValueError, match="hold must be"):
        cj.Inputs(RAIN, hold="spline")


@pytest.mark.slow
@pytest.mark.parametrize("response", [None, 1])
def test_the_first_stage_reaches_what_many_starts_do(response):
    """For strong and faint inputs, whose response is slower or quicker than the process."""
    rng = np.random.default_rng(5)
    rain = pd.DataFrame({"rain": rng.gamma(0.3, 3, 400)}, np.arange(-100.0, 300.0))
    t = np.sort(rng.choice(290, 120, replace=False)) + 0.5
    for key in range(20):
        own, answer, gain = 10 ** rng.uniform([-2, -2, -1], [0.3, 0.3, 1])
        truth = cj.Inputs(rain, response=[answer], gain=gain)
        y = cj.simulate(cj.CARMA([own], [(2 * own) ** 0.5]), t=t, inputs=truth, yerr=0.3, key=key)
        keywords = {"t": t, "inputs": cj.Inputs(rain, response=response), "jitter": True}
        found, wide = (cj.fit(y, (1, 0), starts=x, **keywords).loglik for x in (None, 24))
        assert found > wide - 1e-3, key
