"""A run warns when it should, and only then, and every reader of its store repeats that."""

import re
import warnings

import numpy as np
import pytest
from typer.testing import CliRunner

import ensemble
from ensemble.analysis.averages import averages_of
from ensemble.cli import app
from tests import support

SHORT = {"burn_in": 100, "duration": 1000}
OPEN = {"left_in": 1, "right_out": 1}


def tasep(sites, realizations, rates=None, boundary=None, sweep=None, **options):
    rates = {"p": 1, "q": 0, "deposition": 0, "evaporation": 0} | (rates or {})
    tables = {"rates": rates, "boundary": boundary or {}, "sweep": sweep or {}, "options": options}
    tables["options"] = options if "times" in options else SHORT | options
    return ensemble.Study(kind="simulation", sites=sites, realizations=realizations, **tables)


def study(kind="localization", *arguments, options=None, **tables):
    options = SHORT | (options or {}) if kind == "simulation" else {}
    return support.study(kind, *arguments, options=options, **tables)


def warnings_of(action, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        action(*arguments, **options)
    return [str(w.message) for w in caught if w.category is ensemble.AccuracyWarning]


DISORDER, SMALL = {"p": "uniform(0.2, 1)"}, {"p": 7e-10, "q": 3e-10, "deposition": 8e-10}
SLOW_SITES = {"s": "where(l % 200 < 3, 1e-4, 1)", "p": "0.7 * s", "q": "0.3 * s"}
SLOW_SITES |= {"deposition": "0.8 * s", "evaporation": "0.2 * s"}
DOUBTFUL = {
    "short burn-in": (study("simulation", 100, 32, options={"burn_in": 1}), "raise burn_in"),
    "short window": (study("simulation", 100, 32, options={"duration": 10}), "raise duration"),
    "filling up": (
        study("simulation", 400, 128, {"deposition": 1}, options={"burn_in": 0, "duration": 200}),
        "burn_in",
    ),
    "jams still growing": (tasep(1000, 128, DISORDER, initial="alternating"), "lower bound"),
    "in one sample": (tasep(1000, 1, DISORDER, initial="alternating"), "lower bound"),
    "the current alone": (tasep(1000, 16, initial="alternating", observables="current"), "relaxed"),
    "a step spreading": (
        tasep(400, 5, {"q": 1}, initial=[1] * 200 + [0] * 200, observables="profile"),
        "lower bound",
    ),
    "an early transient": (
        study("simulation", 1000, 384, options={"burn_in": 0, "observables": "current"}),
        "drift in the .*pair correlation",
    ),
    "a few slow sites": (
        study("simulation", 1000, 16, SLOW_SITES),
        r"share of up to 0.0091 of the sites",
    ),
    "small units": (tasep(100, 128, SMALL), "next to nothing has moved"),
    "a blocked bond": (
        tasep(50, 16, {"p": "where(l == 20, 1e-9, 1)"}, OPEN, burn_in=2000),
        "next to nothing has moved",
    ),
    "dimers too slow to see": (
        tasep(20, 16, {"q": 1, "deposition": 1e-9}, initial="alternating"),
        r"at least 2.5e\+08, which is only a lower bound",
    ),
    "an absorbing state": (
        tasep(20, 16, {"q": 1, "deposition": 1}, burn_in=2000),
        "every run was absorbed",
    ),
    "short ring": (study(sites=200, sweep={"omega": 0.9}), "raise sites"),
}
SOUND = {
    "the paper's": study("simulation", 100, 200, sweep={"w": [0, 0.1, 0.2]}),
    "missing bonds": study("simulation", 200, 16, SLOW_SITES | {"s": "binary(1, 0, 0.3)"}),
    "one sample": study("simulation", 100, 1),
    "a long window": study("simulation", 30, 1000, options={"duration": 30000}),
    "open TASEP": tasep(100, 16, {}, OPEN, burn_in=5000, duration=20000),
    "a sweep": tasep(
        16,
        40,
        sweep={"left_in": [0, 0.3, 0.6, 1], "right_out": [0.15, 0.3, 0.6, 1]},
        burn_in=3000,
        duration=5000,
    ),
    "a long burn-in": tasep(100, 128, DISORDER, initial="alternating", burn_in=2e4),
    "a steady start": tasep(1000, 128, initial=0.3),
    "times alone": tasep(1000, 16, {}, OPEN, observables="density_t", times=[1, 10]),
    "long ring": study(sites=4000, sweep={"omega": 0.3}),
    "pure ring": study(sites=64, rates={"p": 0.5, "w": 0}, sweep={"omega": 0.9}),
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_a_doubtful_run_warns_and_says_why(client, store, name):
    made, words = DOUBTFUL[name]
    (warning,) = warnings_of(ensemble.run, made, store, client, progress=False)
    assert re.search(words, warning), warning


def test_a_few_absorbed_runs_do_not_hide_that_the_others_have_not_relaxed(client, store):
    hops = np.ones((128, 49))
    hops[5, 3] = 0
    made = tasep(50, 128, {"p": hops}, OPEN, burn_in=10)
    absorbed, other = warnings_of(ensemble.run, made, store, client, progress=False)[:2]
    assert absorbed.startswith("a share of 0.007812 of the runs") and "raise burn_in" in other


@pytest.mark.slow
@pytest.mark.parametrize("name", SOUND)
def test_a_sound_run_does_not_warn(client, store, name):
    assert warnings_of(ensemble.run, SOUND[name], store, client, progress=False) == []


@pytest.mark.slow
@pytest.mark.parametrize("runs", [1, 5, 40])
def test_relaxed_runs_seldom_warn_and_others_nearly_always(runs):
    """The density's correlation time is about 25."""
    chain = ensemble.Chain(1, 0, 0, 0, sites=20, boundary=ensemble.Boundary(**OPEN))

    def warned(burn_in, duration):
        options = {"burn_in": burn_in, "duration": duration, "runs": runs}
        return sum(
            bool(warnings_of(ensemble.simulate, chain, seed=k, **options)) for k in range(100)
        )

    assert warned(1000, 4000) <= 2 and warned(25, 100) >= 98


def test_following_the_advice_ends_the_warning(client, tmp_path):
    made = tasep(60, 16, {}, OPEN, duration=20000)
    (warning,) = warnings_of(ensemble.run, made, tmp_path / "a", client, progress=False)
    assert "lower bound" not in warning
    longer = made.set(burn_in=float(re.search(r"raise burn_in to (\S+)", warning)[1]))
    assert warnings_of(ensemble.run, longer, tmp_path / "b", client, progress=False) == []


@pytest.mark.parametrize(
    ("made", "point"),
    [
        (
            tasep(20, 16, {}, {"right_out": 1}, {"left_in": [1e-9, 1]}, burn_in=1000),
            "left_in = 1e-09",
        ),
        (study("exact", 20, 40, sweep={"w": [0, 0.2]}, target={"density": 1e-6}), "w = 0.2"),
        pytest.param(
            study("flow", 512, 1, sweep={"omega": [0, 1]}), "omega = 0", marks=pytest.mark.slow
        ),
    ],
)
def test_warnings_name_their_points_and_every_reader_repeats_them(client, store, made, point):
    (warning,) = warnings_of(ensemble.run, made, store, client, progress=False)
    assert warning.endswith(f"1 of 2 point(s):\n  {point}")
    dataset = ensemble.open_store(store)
    assert warnings_of(ensemble.average, dataset) == [warning] * (made.kind == "simulation")
    for source in store, dataset, averages_of(dataset):
        assert warnings_of(ensemble.plot, source) == [warning]
    name, value = point.split(" = ")
    assert warnings_of(ensemble.plot, dataset.drop_sel({name: [float(value)]})) == []
    for words in ["summary"], ["summary", "--csv"], ["plot", "--out", f"{store}.png"]:
        assert CliRunner().invoke(app, [*words, str(store)]).stderr == f"warning: {warning}\n"
