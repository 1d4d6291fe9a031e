import codecs
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ensemble import InputError, Study
from ensemble.engine.survey import survey
from ensemble.study.record.growth import differences
from ensemble.study.record.resolving import resolve
from ensemble.study.schema import files, settings
from tests.support import study

CLEAN = """# Größe ± é
kind = "simulation"
sites = 100
realizations = 10000

[rates]
q = "1 - p"
deposition = "uniform(0.8 - w, 0.8 + w)"
evaporation = "(1 - deposition)**1"
w = 0.2

[sweep]
p = { start = 0.1, stop = 0.5, num = 5 }

[options]
burn_in = 10
"""


def loaded(tmp_path, content, *changes):
    path = tmp_path / "study.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return Study.load(path, settings.parse(changes))


def shouting(text):
    """Keys and table names in capitals."""
    lines = (line.partition("=") for line in text.splitlines())
    return "\n".join(key.upper() + equals + value for key, equals, value in lines)


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-32"),
        CLEAN.encode("cp1252"),
        CLEAN.encode("mac_roman"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(" ", "\u00a0"),
        CLEAN.replace('"simulation"', "“Simulation”"),
        shouting(CLEAN).replace("start", "Start"),
        CLEAN.replace("10000", "1e4").replace("num = 5", "num = 5.0"),
        CLEAN.replace("**", " ^ ").replace("w = 0.2", 'w = "0.20"'),
        CLEAN.replace("{ start = 0.1, stop = 0.5, num = 5 }", "[0.1, 0.2, 0.3, 0.4, 0.5]"),
    ],
    ids=range(15),
)
def test_files_as_editors_save_them(tmp_path, content):
    found, clean = loaded(tmp_path, content), loaded(tmp_path, CLEAN)
    assert not differences(resolve(found), resolve(clean))
    assert (found.sweep, found.realizations) == ({"p": (0.1, 0.2, 0.3, 0.4, 0.5)}, 10000)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("realizations", "realisations", "unknown key 'realisations'; did you mean 'realizations'"),
        ("[sweep]", "[sweeps]", "did you mean 'sweep'"),
        ("burn_in", "burnin", "options: unknown key 'burnin'; did you mean 'burn_in'"),
        ("evaporation =", "evaporaton =", "did you mean 'evaporation' for 'evaporaton'"),
        ('"simulation"', '"simulaton"', "kind: .*did you mean 'simulation'"),
        ('kind = "simulation"', "", "kind is missing"),
        ("sites = 100", "", "sites must be given"),
        ("sites = 100", "sites = 1", "sites: must be at least 2"),
        ("sites = 100", "sites = 2.5", "sites: expected a whole number"),
        ("sites = 100", "sites = true", "sites: expected a number"),
        ("sites = 100", "sites = 1e12", "sites: .* over the limit"),
        ("sites = 100", "sites = [10, 20]", r"put it in \[sweep\]"),
        ("10000", "1e30", "realizations: .* over the limit"),
        ("num = 5", "num = 1e9", "sweep.p: num: .* over the limit"),
        ("num = 5", "step = 0.1", "sweep.p: unknown key 'step'"),
        ("stop = 0.5", "stop = 0.1", "sweep.p: the value 0.1 is repeated"),
        ("{ start = 0.1, stop = 0.5, num = 5 }", "[]", "sweep.p: is empty"),
        ("{ start = 0.1, stop = 0.5, num = 5 }", "[1, 1.0]", "repeated"),
        ("{ start = 0.1, stop = 0.5, num = 5 }", "[0.5, nan]", "sweep.p: nan is not finite"),
        ("{ start = 0.1, stop = 0.5, num = 5 }", "[0.5, 1.5]", r"q is -0.5.*\(at p = 1.5"),
        ("[sweep]", "[sweep]\nx = [1]", "sweep.x is swept, but no rate uses it"),
        ("[sweep]", "[sweep]\nomega = [1]", "sweep.omega is swept, but no rate uses it"),
        ("[sweep]", "[sweep]\nw = [1]", "sweep.w: it is in rates.w too"),
        ("[sweep]", "[sweep]\ntime = [1]", "the results use that name"),
        ("w = 0.2", "w = 0.2\nW = 0.3", "'w' and 'W' are one name"),
        ("w = 0.2", "w = 0.2\nseed = 3", "rates.seed: it belongs at the top"),
        ("w = 0.2", "w = 0.2\nleft_in = 3", r"belongs in \[boundary\]"),
        ("w = 0.2", "w = 0.2\nL = 3", "give the length as sites"),
        ("w = 0.2", 'w = "evaporation"', "circular definition, .*deposition -> w"),
        ("w = 0.2", "w = [0.1, 0.2]", "rates.w has 2 values, but 100 sites have 100 bonds"),
        ("w = 0.2", "w = inf", "rates.w: inf is not finite"),
        ("w = 0.2", "w = 0.2001", "evaporation is -.* on bond"),
        ("w = 0.2", "w = 0,2", "line 10.*decimals with a point"),
        ("w = 0.2", "w = .2", "digit on both sides"),
        ("w = 0.2", "w = 1/5", "go in quotes"),
        ("w = 0.2", "w = 2020-01-01", "rates.w: expected a number"),
        ("burn_in = 10", "burn_in = -1", "burn_in must be finite and not negative"),
        ("burn_in = 10", "duration = 0", "options.duration: must be positive"),
        ("burn_in = 10", "duration = 1e300", "sweeps"),
        ("burn_in = 10", 'observables = ["profil"]', "did you mean 'profile'"),
        ("burn_in = 10", 'observables = ["density_t"]', "needs times"),
        ("burn_in = 10", "times = [-1]", "times must be finite and not negative"),
        ("burn_in = 10", "max_distance = 100", "max_distance is 100, but there are 100 sites"),
        ("burn_in = 10", "initial = [0, 1]", "initial has 2 values"),
        ("burn_in = 10", "initial = 2", "initial must lie between"),
        ("burn_in = 10", "[target]\ndensty = 1e-3", "target.densty: .*did you mean 'density'"),
        ("burn_in = 10", "[target]\ndensity = 0", "target.density: must be positive"),
        ("burn_in = 10", "[boundary]\nleft = 1", "boundary: unknown key 'left'"),
        ("burn_in = 10", "[boundary]\nleft_in = -1", "left_in is -1"),
    ],
)
def test_refusals_name_the_field(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        survey(resolve(loaded(tmp_path, CLEAN.replace(old, new))))


def test_limits_on_cells_and_memory():
    with pytest.raises(InputError, match="cells"):
        study(realizations=10**7, sweep={"omega": range(1000)})
    with pytest.raises(InputError, match="GB of memory"):
        survey(
            resolve(
                study("simulation", 10**7, options={"observables": "profile_t", "times": range(99)})
            )
        )


def test_a_legacy_code_page_outside_a_comment_is_named(tmp_path):
    with pytest.raises(InputError, match="save the file as UTF-8"):
        loaded(tmp_path, CLEAN.replace("w =", "é =").encode("cp1252"))


def test_settings(tmp_path):
    changes = "sweep.w=[0, 0.1]", "rates.p=0.7", "Duration=1e3", "observables=[profile, pair]"
    changed = loaded(tmp_path, CLEAN, *changes, "q=1 - p^2", "sites=[10, 20]", "left_in=1")
    assert changed.sweep == {"w": (0, 0.1), "sites": (10, 20)}
    assert (changed.rates["p"], changed.rates["q"]) == (0.7, "1 - p^2")
    assert changed.options == {"burn_in": 10, "duration": 1000, "observables": ("profile", "pair")}
    assert changed.boundary == {"left_in": 1}
    assert loaded(tmp_path, CLEAN, "sweep.p.num=2").sweep == {"p": (0.1, 0.5)}
    assert loaded(tmp_path, CLEAN, "p=0.3").sweep == {"p": (0.3,)}
    assert loaded(tmp_path, CLEAN, "kind=spectrum").options == {}
    for setting, message in ("realisations=3", "did you mean 'realizations'"), ("w", "KEY=VALUE"):
        with pytest.raises(InputError, match=message):
            loaded(tmp_path, CLEAN, setting)


@given(st.integers(-99, 99), st.integers(1, 30), st.integers(2, 40))
def test_a_range_equals_the_decimals_typed_out(first, step, count):
    typed = [float(f"{first + k * step}e-2") for k in range(count)]
    span = {"start": typed[0], "stop": typed[-1], "num": count}
    assert study(sweep={"omega": span}).sweep["omega"] == tuple(typed)


def test_from_python():
    made = study(sweep={"omega": np.linspace(0, 1, 11)}, sites=np.int64(8))
    assert made.sweep["omega"][3] == 0.3
    assert pickle.loads(pickle.dumps(made)) == made != made.set(seed=4)
    assert made.set(w=0.1).rates["w"] == 0.1 and made.rates["w"] == 0.2


def test_a_helper_keeps_the_capitals_that_its_expressions_use():
    assert list(study("exact", rates={"p": "J / 2"}, sweep={"J": [1]}).sweep) == ["J"]


@pytest.mark.parametrize("name", files.examples())
def test_examples_are_sound(name):
    assert survey(resolve(Study.load(name))).seconds < 120
