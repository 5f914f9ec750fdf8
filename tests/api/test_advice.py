"""Whatever a warning advises, the same call accepts, and has not done already."""

import re

import numpy as np
import pytest

import carmajax as cj
from carmajax.api.arguments import matched_up, specify
from carmajax.data.classes import labels_in
from carmajax.data.observations import observe
from carmajax.estimators.preparation import make_problem
from tests.components import pairs

DATA = ("y", "t", "yerr", "regressors", "window", "group")
FAMILY = {"model": None, "order": None, "mean": None}
# Each piece of advice, and the change that it asks for.
CHANGES = {
    "jitter=True": {"jitter": True},
    "trend=True": {"trend": True},
    "more starts": {"starts": 20},
    'method="robust"': {"method": "robust"},
    'method="weighted"': {"method": "weighted"},
    'method="qml"': {"method": "qml"},
    "taper=0.2": {"taper": 0.2},
    "cj.RandomWalk": FAMILY | {"components": ["random_walk"]},
    "cj.Cycle": FAMILY | {"components": ["cycle"]},
    'use "drw"': FAMILY | {"components": ["drw"]},
}
RNG = np.random.default_rng(0)
WHITE, WALK = RNG.normal(size=200), RNG.normal(size=200).cumsum()
SPIKED = WALK + 30 * (np.arange(200) == 77)
GROUP = np.arange(200) // 10


def problem_of(keywords):
    """Return the problem, having made every check of `fit`."""
    given = {k: x for k, x in keywords.items() if k in DATA}
    data = observe(**given, pooled=True, classes=labels_in(keywords.get("jitter")))
    spec = specify(**{k: x for k, x in keywords.items() if k not in DATA})
    return make_problem(*matched_up(spec, data, keywords["y"], keywords.get("inputs")))


def advised(keywords, texts):
    """Yield the call with each change that the texts name."""
    for words, change in CHANGES.items():
        if any(words in x for x in texts):
            assert any(keywords.get(name) != x for name, x in change.items()), words
            yield keywords | change


@pytest.mark.slow
def test_the_remedies_of_every_pair_of_options_are_accepted():
    count = 0
    for pair in pairs.PAIRS:
        if not pairs.refusal(pair):
            keywords = pairs.call(pair)
            for changed in advised(keywords, problem_of(keywords).remedies[:-1]):
                count += bool(problem_of(changed))
    assert count > 300


@pytest.mark.parametrize(
    ("keywords", "said", "unsaid"),
    [
        ({"y": WHITE}, "white noise", "lower order"),
        ({"y": WALK, "trend": True}, "RandomWalk", "trend"),
        *(
            pytest.param(*x, marks=pytest.mark.slow)
            for x in [
                ({"y": np.diff(WHITE), "jitter": True}, "white noise", "jitter=True"),
                ({"y": WALK[1:] + WALK[:-1], "jitter": True}, "a variance is zero", "fold"),
                ({"y": SPIKED}, "robust", "NaN"),
                ({"y": SPIKED, "order": None, "components": ["random_walk"]}, "NaN", "robust"),
                ({"y": WALK, "group": GROUP}, "members' records", "span"),
                ({"y": np.c_[WALK, WALK + WHITE], "diagonal": True}, "non-stationary", "unit root"),
                ({"y": np.c_[WALK, WALK], "yerr": 0.5, "lags": (-2, 2)}, "stationary", "unit root"),
                (
                    {"y": WALK + WHITE / 9, "order": None, "components": ["oscillator"]},
                    "drw",
                    "drop",
                ),
                ({"y": WALK.cumsum(), "order": (2, 0), "method": "whittle"}, "taper", "unit root"),
            ]
        ),
    ],
)
def test_a_fit_that_follows_its_warnings_is_accepted(keywords, said, unsaid):
    keywords = {"order": (1, 0)} | keywords
    fit = cj.fit(**keywords)
    text = " ".join(fit.warnings)
    assert said in text and unsaid not in text, text
    for changed in advised(keywords, fit.warnings):
        assert problem_of(changed)


@pytest.mark.parametrize(
    ("call", "option"),
    [
        (lambda: cj.fit(WALK, components=["random_walk"], method="robust"), "method='robust'"),
        (
            lambda: cj.loglik(cj.Lagged(pairs.DRW, [1.0]), np.ones((9, 2)), steady_state=True),
            "steady_state=True",
        ),
    ],
)
def test_a_refusal_names_the_option(call, option):
    with pytest.raises(ValueError, match=re.escape(option)):
        call()
