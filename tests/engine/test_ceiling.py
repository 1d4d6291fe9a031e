"""A point that has not relaxed by the ceiling has no steady value, until the ceiling is raised."""

import csv
import io
import warnings

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import ensemble
from ensemble import AccuracyWarning
from ensemble.cli import app
from tests.support import assert_same_bits, files_of, snapshots_in

REASON = r"no steady value.*raise max_time.*\n  rate = 0.001$"
MADE = ensemble.Study(
    kind="simulation",
    sites=6,
    realizations=8,
    rates={"p": "uniform(0.5, 1)"},
    boundary={"left_in": "rate", "right_out": "rate"},
    sweep={"rate": [0.001, 1]},
    options={"observables": ["density", "profile", "density_t"], "times": [1], "max_time": 5000},
)


@pytest.fixture(scope="module")
def cut(run, tmp_path_factory):
    run(MADE, store := tmp_path_factory.mktemp("ceiling") / "cut.zarr")
    return store


def lacking(values):
    return values.isnull().any([d for d in values.dims if d != "rate"]).values.tolist()


def test_its_cells_are_kept_but_no_statistic_uses_them(cut):
    for cells in ensemble.open_store(cut), xr.open_zarr(cut):
        assert cells.density.notnull().all() and (cells.unrelaxed.sel(rate=0.001) == 1).all()
        with pytest.warns(AccuracyWarning, match=REASON):
            means = ensemble.average(cells)
        assert lacking(means.density) == lacking(means.profile) == [True, False]
        assert lacking(means.density_t) == [False, False] and (means["count"] == 8).all()
    for found in (
        lambda: ensemble.average(1 - cells.density).density,
        lambda: ensemble.average(cells[["profile"]], reduce_variance=True).profile,
        lambda: ensemble.spread(cells).density_median,
        lambda: ensemble.jackknife(cells, lambda mean: mean.density**2).value,
    ):
        with pytest.warns(AccuracyWarning, match=REASON):
            assert lacking(found()) == [True, False]
    with warnings.catch_warnings(action="error"):
        assert ensemble.average(cells.sel(rate=1)).density.notnull()


def test_tables_and_plots_give_nan_and_the_reason(cut):
    printed = CliRunner().invoke(app, ["summary", str(cut), "--variable", "density"])
    assert printed.stdout.splitlines()[1].split() == ["0.001", "NaN", "1", "8"]
    assert "raise max_time to 50000 or more" in printed.stderr
    table = CliRunner().invoke(app, ["summary", str(cut), "--variable", "density", "--csv"]).stdout
    first, second = csv.DictReader(io.StringIO(table))
    assert (first["density"], first["unrelaxed"]) == ("", "1.0") and float(second["density"])
    with pytest.warns(AccuracyWarning, match=REASON):
        curve = ensemble.plot(cut, variable="density").axes[0].lines[0]
    assert np.isfinite(curve.get_ydata().astype(float)).sum() == 1
    for options in {"histogram": True}, {}:
        with pytest.warns(AccuracyWarning, match="no steady value"):
            axes = ensemble.plot(cut, variable="density", select={"rate": 0.001}, **options).axes[0]
        assert not any(patch.get_data().values.any() for patch in axes.patches)


def test_only_a_higher_ceiling_computes_them_again(run, store):
    run(MADE, store)
    before = {k: v for k, v in files_of(store).items() if "density" in k.parts}
    for same in MADE, MADE.set(max_time=4000), MADE.set(max_time=1e7, rate=[1]):
        run(same, store)
        assert before.items() <= files_of(store).items()
    for higher in MADE.set(max_time=20_000), MADE.set(max_time=None):
        assert_same_bits(cells := run(higher, store), run(higher))
    means = ensemble.average(cells)
    exact = ensemble.average(run(MADE.set(kind="exact")))
    assert (abs(means.density - exact.density) < 4 * means.density_err).all()


@pytest.mark.slow
def test_no_kill_leaves_an_unrelaxed_value_unmarked(run, store, tmp_path):
    old, higher = run(MADE, store), MADE.set(max_time=1e7)
    with snapshots_in(tmp_path) as snapshots:
        new = run(higher, store)
    for snapshot in snapshots:
        left = ensemble.open_store(snapshot).sel(rate=0.001).load()
        assert (left.unrelaxed == 1)[left.density == old.density.sel(rate=0.001)].all()
        assert_same_bits(run(higher, snapshot), new)


def test_a_target_gives_up_on_it(run):
    counts = run(MADE.set({"target.density": 1e-9}, realizations=48)).density.count("realization")
    assert counts.values.tolist() == [32, 48]
