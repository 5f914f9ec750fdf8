"""Periods are found above the usual step's limit, among aliases, and not in mere noise."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import carmajax as cj
from carmajax.data.reach import reach
from carmajax.inference.red_noise import banded_loglik
from carmajax.models import lines
from carmajax.models.cadence import Band
from tests.oracles import M, dense_loglik
from tests.shared_data import light_curve, shared
from tests.stars import nights, observed, periods, pulsator, seasons, walk, with_harmonic

Y = np.asarray(cj.simulate(M, 500, key=0))


def test_lines_are_those_of_scipys_generalised_periodogram():
    t = nights(0)
    y = 5 + np.sin(40 * t + 1) + np.random.default_rng(0).normal(size=200)
    best = lines.best_lines(t, y[:, None], Band(0.0, 100.0, np.inf), 3)[0]
    omega = np.linspace(39.98, 40.02, 2001)
    power = signal.lombscargle(t, y, omega, normalize=True, floating_mean=True)
    assert best.omega == pytest.approx(omega[power.argmax()], abs=1e-4)
    assert best.gain == pytest.approx(-100 * np.log1p(-power.max()), rel=1e-4)


def test_the_banded_likelihood_is_the_dense_one():
    t, rng = seasons(0, 40), np.random.default_rng(0)
    y, noise, lags = rng.normal(size=40), rng.uniform(0.1, 0.2, 40), abs(np.subtract.outer(t, t))
    cov = 4 * np.exp(-0.1 * lags) + np.exp(-0.01 * lags) * np.cos(3 * lags) + np.diag(noise)
    weights = np.linalg.solve(cov, np.ones(40))
    expected = stats.multivariate_normal(np.full(40, weights @ y / weights.sum()), cov).logpdf(y)
    loadings = np.column_stack([np.full(40, 2.0), np.cos(3 * t), np.sin(3 * t)])
    found = banded_loglik(np.diff(t), y, noise, np.array([0.1, 0.01, 0.01]), loadings)
    assert found == pytest.approx(expected, rel=1e-9)


@given(st.integers(0, 10**6), st.floats(0, 0.02), st.sampled_from([(1,), (1, 1, 2, 90), (2, 3, 7)]))
def test_a_grid_is_seen_through_small_offsets_and_gaps(seed, offset, steps):
    rng = np.random.default_rng(seed)
    t = 0.3 * (np.cumsum(rng.choice(steps, 200)) + rng.uniform(-offset, offset, 200))
    for times, fold in ((t, np.pi / 0.3), (seasons(seed), np.inf)):
        short = np.quantile(np.diff(times), 0.1)
        band = reach(times - times[0], None, short, True, None, False)[1]
        assert band.fold == pytest.approx(fold, rel=1e-3)


@pytest.fixture(scope="module")
def star():
    data = observed(pulsator(0.57), nights(0), 0.1, 0)
    return data, cj.fit(order=(2, 1), **data)


@pytest.mark.slow
def test_a_period_below_twice_the_usual_step(star, tmp_path):
    data, fit = star
    assert fit.loglik > dense_loglik(pulsator(0.57), *data.values())
    assert periods(fit.model) == pytest.approx([0.57], abs=0.002)
    assert fit.peaks[0].false_alarm < 1e-20 and "Periods searched: from 0.06" in fit.summary()
    assert any(ax.get_title("left").startswith("Folded at 0.5") for ax in fit.plot().axes)
    fit.save(tmp_path / "fit")
    assert cj.load(tmp_path / "fit").summary() == fit.summary()


@pytest.mark.slow
def test_periods_sets_the_range(star):
    fit = cj.fit(order=(2, 1), periods=(1, 500), **star[0])
    assert periods(fit.model) == pytest.approx([1 / (1 / 0.57 - 1)], rel=0.05)
    assert "from 1 to 500" in fit.summary()
    for keywords, message in (
        ({"periods": (5, 2)}, "shortest, longest"),
        ({"periods": (1e-9, 2)}, "at most 4,194,304 cycles"),
        ({"periods": (1, 2), "order": (1, 0)}, "can oscillate"),
    ):
        with pytest.raises(ValueError, match=message):
            cj.fit(**star[0] | {"order": (2, 1)} | keywords)


@pytest.mark.slow
def test_rivals_are_other_optima_that_fit_nearly_as_well():
    data = observed(pulsator(0.57), nights(3, 0.07, 30), 0.4, 3)
    fit = cj.fit(order=(2, 1), **data)
    logliks = [x.loglik for x in fit.rivals]
    assert logliks == sorted(logliks, reverse=True) and "Rival optimum" in fit.summary()
    assert fit.loglik > logliks[0] >= logliks[-1] > fit.loglik - 4.7
    for rival in fit.rivals:
        assert rival.loglik == pytest.approx(dense_loglik(rival.model, *data.values()))
        assert np.all(np.asarray(rival.model.zeros).real <= 0)


@pytest.mark.parametrize("spread", [0.04, 0.01])
def test_small_offsets_that_do_tell_aliases_apart_are_believed(spread):
    data = observed(pulsator(0.57), nights(0, spread), 0.03, 0)
    assert periods(cj.fit(order=(2, 1), **data).model) == pytest.approx([0.57], abs=0.002)


@pytest.mark.slow
def test_a_start_beyond_the_limit_of_a_near_grid_is_followed():
    data = observed(pulsator(0.57), nights(0, 0.02), 0.03, 0)
    fit = cj.fit(model=pulsator(0.57), starts=1, **data)
    assert periods(fit.model) == pytest.approx([0.57], abs=0.002) and not fit.warnings


@pytest.mark.slow
def test_on_a_grid_the_slowest_alias_in_the_range_is_returned():
    slow, fit = cj.fit(Y, (2, 1)), cj.fit(Y, (2, 1), periods=(0.1, 0.9))
    assert periods(fit.model) == pytest.approx(1 / (1 + 1 / periods(slow.model)), rel=0.01)
    assert cj.fit(Y, (2, 1), periods=(0.1, 500)).loglik == pytest.approx(slow.loglik, abs=1e-5)
    assert "widen periods=" in str(cj.fit(Y, (2, 0), periods=(20, 500)).warnings)
    assert "outside it" in str(cj.fit(Y, (2, 0), periods=(2, 3)).warnings)


@pytest.mark.slow
def test_almost_regular_times_give_the_period_of_the_grid():
    for seed, y in enumerate(np.asarray(cj.simulate(M, 200, key=1, paths=120))):
        rng, exact = np.random.default_rng(seed), cj.fit(y, (2, 1))
        t = (
            np.arange(200)
            + [
                (rng.random(200) < 0.2) / 3600,
                (1990 + np.arange(200) / 12).round(3) * 12 - np.arange(200),
                rng.uniform(-0.01, 0.01, 200),
                rng.uniform(-0.001, 0.001, 200),
            ][seed % 4]
        )
        fit = cj.fit(y, (2, 1), t=t)
        error = 0.5 * exact.stderr[1] / exact.params[1]
        assert periods(fit.model) == pytest.approx(periods(exact.model), rel=error / 2), seed
        assert "aliases" in fit.summary()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_harmonic(seed):
    fit = cj.fit(order=(4, 1), **with_harmonic(seed))
    assert periods(fit.model) == pytest.approx([0.3, 0.15], rel=1e-4)
    assert fit.converged and all(x.false_alarm < 1e-20 for x in fit.peaks)
    assert "removing it" in str(fit.warnings)


@pytest.mark.slow
def test_the_rr_lyrae_star():
    table = pd.read_csv(shared("lightcurves/RRLyrae.txt"), sep=r"\s+", comment="#", header=None)
    g, r = (dict(zip(("t", "y", "yerr"), table[table[1] == x][[0, 2, 3]].values.T)) for x in "gr")
    assert cj.fit(order=(2, 1), **g).loglik > -16.215 - 0.001
    fit = cj.fit(order=(4, 1), **r)
    assert fit.loglik > 48.222 - 0.001 and abs(periods(fit.model) - 0.5638).min() < 2e-4


@pytest.mark.slow
def test_several_series():
    from statsmodels.datasets import macrodata

    levels = macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]].to_numpy()
    for key in (None, 1, 2):
        fit = cj.fit(100 * np.diff(np.log(levels), axis=0), indices=(1, 1, 1), key=key)
        assert fit.loglik > -819.087 - 0.001


@pytest.mark.slow
@pytest.mark.parametrize("family", [{"order": (2, 0), "diagonal": True}, {"indices": (1, 1)}])
def test_a_star_in_two_bands(family):
    t, omega = nights(5), 2 * np.pi / 0.41
    model = cj.StateSpace(
        [[-0.01, omega], [-omega, -0.01]], 0.15 * np.eye(2), [[1, 0], [0.6, 0.3]], np.eye(2)
    )
    fit = cj.fit(**observed(model, t, 0.1, 0), **family)
    assert periods(fit.model) == pytest.approx(0.41, abs=0.001)


@pytest.mark.slow
def test_a_hundred_stars():
    reached = []
    for seed in range(100):
        model = pulsator(0.15 * 20 ** np.random.default_rng(seed).random())
        data = observed(model, nights(1000 + seed, [0.08, 0.15, 0.25][seed % 3]), 0.1, seed)
        reached.append(cj.fit(order=(2, 0), **data).loglik >= cj.loglik(model, **data))
    print("stars that reach the true model's log-likelihood:", sum(reached))
    assert sum(reached) >= 98


@pytest.mark.slow
def test_estimate_finds_a_short_period_or_flags_its_doubt():
    for seed in range(30):
        model = pulsator(0.15 * 30 ** np.random.default_rng(seed).random())
        data = observed(model, nights(seed, [0.01, 0.04, 0.15][seed % 3]), 0.1, seed)
        found = cj.estimate(order=(2, 1), **data)
        assert found.status & 4 or found.loglik >= cj.loglik(model, **data)


def oscillates(fit):
    return len(periods(fit.model)) > 0


@pytest.mark.slow
def test_red_noise_is_not_taken_for_an_oscillation():
    chosen, chances = [], []
    for seed in range(1000, 1300):
        selection = cj.select_order(**walk(seed))
        chosen.append(oscillates(selection.best))
        peaks = [x for x in selection._candidates[3, 2].peaks() if x.quality > 5]
        chances.append(min((x.false_alarm for x in peaks), default=1.0))
        assert all("passed over" in x for x in selection.warnings)
    shares = {level: np.mean(np.less(chances, level)) for level in (0.01, 0.05, 0.2, 0.5)}
    print("oscillations chosen:", sum(chosen), "of 300; false alarms:", shares)
    assert np.mean(chosen) <= 0.05
    for level, share in shares.items():
        assert share < level + 3 * np.sqrt(level * (1 - level) / 300)
    assert shares[0.2] > 0.05


@pytest.mark.slow
def test_a_chance_peak_is_returned_with_a_warning_and_no_advice_to_remove_it():
    fits = [cj.fit(order=(3, 2), **walk(seed)) for seed in range(8)]
    peaked = [str(fit.warnings) for fit in fits if fit.peaks]
    assert len(peaked) > 4 and all("due to chance" in x and "removing" not in x for x in peaked)


@pytest.mark.slow
def test_plain_oscillations_are_still_chosen():
    found = []
    for seed in range(40):
        data, period = walk(seed), 0.3 * 300 ** np.random.default_rng(seed).random()
        omega = 2 * np.pi / period
        model = cj.CARMA([omega / 100, omega**2], [0.15 * np.sqrt(2 * omega**3 / 100)])
        data["y"] = data["y"] + np.asarray(cj.simulate(model, t=data["t"], key=1000 + seed))
        best = cj.select_order(**data).best
        found.append(np.any(abs(periods(best.model) / period - 1) < 0.05))
    print("oscillations found:", sum(found), "of 40")
    assert np.mean(found) >= 0.9


@pytest.mark.slow
def test_real_cycles_are_chosen_and_not_their_aliases():
    sunspots = cj.select_order(**cj.example("sunspots").data)
    assert periods(sunspots.best.model) == pytest.approx(11, rel=0.1)
    selection = cj.select_order(**light_curve("OGLE-LMC-LPV-00007.dat"))
    assert periods(selection.best.model) == pytest.approx(23, rel=0.1)
    assert "alias of 23" in selection.warnings[0] and "slower alias 23" in str(
        selection[3, 0].warnings
    )
