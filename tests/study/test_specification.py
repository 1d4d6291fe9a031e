"""A Study is fixed, takes values as NumPy and xarray give them, and resolves once."""

import copy
import json
import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import ensemble
from ensemble import Boundary, Chain, InputError, Study
from ensemble.physics.model import observables
from ensemble.study.kinds import measured
from ensemble.study.record import format1
from ensemble.study.record.growth import differences
from ensemble.study.record.recorded import specification_in
from ensemble.study.record.resolving import resolve
from ensemble.study.schema import sweeps
from ensemble.study.schema.files import examples
from tests.support import assert_same_bits, study


def test_a_study_cannot_be_edited_but_its_tables_are_still_dicts():
    made = study("exact", sweep={"w": [0.1]}, options={"times": [1]}, boundary={"left_in": 1})
    for same in made, copy.deepcopy(made), copy.copy(made), pickle.loads(pickle.dumps(made)):
        assert same == made
        for table in same.rates, same.sweep, same.options, same.boundary, same.target:
            for edit in table.__setitem__, table.setdefault, table.pop:
                with pytest.raises(TypeError, match=r"study\.set"):
                    edit("w", 1)
    assert json.loads(json.dumps(made.rates | {"p": 1}))["p"] == 1
    changed = made.model_copy(update={"rates": made.rates | {"p": 1}})
    assert changed.chain().p[0] == 1 and Study(**made.model_dump()) == made


@pytest.mark.parametrize("name", examples())
def test_a_specification_survives_its_store_and_format_1_agrees_with_it(name):
    resolved = resolve(Study.load(name))
    attributes = resolved.attributes()
    assert specification_in(attributes) == resolved
    if resolved.name in ("localization", "spectrum") and "options" in resolved.tables:
        return  # Format 1 had no choice of their observables.
    newer = {"species", "burn_in", "crossings_t", "scgf", "coverage"} & {
        *resolved.dimensions,
        *resolved.variables,
    }
    if newer or "time_unit" in resolved.tables.get("options", ()):
        return  # Nor had it these.
    older = format1.specification(attributes["study"])
    assert not differences(older, resolved)
    assert (older.dimensions, older.shared) == (resolved.dimensions, resolved.shared)


def test_a_store_is_read_by_its_own_declarations(run, store, monkeypatch):
    made = study("simulation", 12, 1, {"deposition": 0.8}, options={"max_distance": 3})
    expected = ensemble.average(run(made, store))
    monkeypatch.setattr(observables, "OBSERVABLES", {})
    monkeypatch.setattr(measured, "OBSERVABLES", {})
    monkeypatch.setattr(format1, "VARIABLES", {})
    found = ensemble.average(ensemble.open_store(store))
    assert_same_bits(found, expected)
    assert found.density_err == found.thermal_error and found.pair.long_name.startswith("pair")
    assert json.loads(found.attrs["specification"])["options"]["burn_in"] == "auto"


def test_a_changed_default_is_a_different_study(run, store, monkeypatch):
    made = study("exact", 20, 2, options={"observables": "pair"})
    run(made, store)
    monkeypatch.setattr(measured, "DEFAULT_DISTANCES", 4)
    with pytest.raises(InputError, match="max_distance: 10 in the store, 4 now"):
        run(made, store)
    assert run(made.set(max_distance=10, realizations=3), store).pair.count() == 30


@pytest.mark.parametrize("wrap", [xr.DataArray, np.array])
def test_arrays_and_masks_stand_for_their_values(wrap):
    def tables(f):
        step = np.arange(8) < 4
        return {
            "kind": f("exact"),
            "sites": f(8),
            "seed": f(3),
            "rates": {"p": f(0.7), "q": f(step), "deposition": f("w"), "evaporation": f([1.0] * 8)},
            "sweep": {"w": f([0.1, 0.2])},
            "options": {"initial": f(step), "times": f(2), "observables": f(["density_t"])},
            "target": {"density_t": f(0.1)},
        }

    made = Study(**tables(lambda value: np.asarray(value).tolist()))
    assert Study(**tables(wrap)) == made == made.set(w=list(wrap([0.1, 0.2])), seed=wrap(3.0))
    assert made.chain(wrap(2.0), w=wrap(0.2)).deposition[0] == 0.2

    def results(f):
        chain = Chain(f(1), 0, 0, 0, sites=f(4), boundary=Boundary(f(0.5), right_out=f(1)))
        options = {"initial": f(0.5), "max_distance": f(2), "times": f(1)}
        simulated = ensemble.simulate(chain, seed=f(4), runs=f(2), duration=f(900), **options)
        return [
            v.tolist() for v in (*simulated.values(), *ensemble.solve(chain, **options).values())
        ]

    assert results(wrap) == results(lambda value: value)


@given(
    st.integers(1, 40), st.integers(0, 40), st.integers(2, 9), st.integers(2, 5), st.integers(-6, 6)
)
def test_a_refined_grid_has_every_point_of_the_coarse_one(below, above, steps, finer, power):
    ends = -below * 10.0**power / 7, above * 10.0**power / 7
    coarse, fine = (
        sweeps.distinct(np.linspace(*ends, n + 1).tolist()) for n in (steps, steps * finer)
    )
    assert len(fine) == steps * finer + 1 == len({*coarse, *sweeps.matched(fine, coarse)})
    assert len(sweeps.distinct([*coarse, *(set(fine) - set(coarse))])) == len(fine)


def test_rounding_near_zero_is_zero_but_small_values_are_kept():
    assert study(sweep={"omega": np.arange(-0.3, 0.05, 0.1)}).sweep["omega"] == (
        -0.3,
        -0.2,
        -0.1,
        0,
    )
    for values in [0, 1e-17, 1e-16, 1], np.logspace(-25, 0, 31), [1 / 3, 1 / 3 + 1e-12]:
        assert study(sweep={"omega": values}).sweep["omega"] == pytest.approx(values, 1e-14, 0)


def test_a_store_takes_twins_for_the_points_that_it_has(run, store):
    made = study("exact", 10, 1, {"deposition": "0.8 + x"}, {"x": np.linspace(-0.1, 0.1, 7)})
    run(made, store)
    finer = made.set(x=np.linspace(-0.1, 0.1, 19))
    assert sorted(run(finer, store).x.values) == list(finer.sweep["x"])
    assert ensemble.open_store(store).density.count() == ensemble.open_store(store).x.size == 19
