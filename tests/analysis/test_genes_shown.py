"""Tables and figures of genes, from one small store and from a made-up genome of averages."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from typer.testing import CliRunner

import ensemble
from ensemble.analysis import doubts, tables
from ensemble.analysis.tables import rows
from ensemble.cli import app
from tests import genomes

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.AccuracyWarning")

NAMES = ["g0", "007", "7", "sp|P1:2", "a,b", "=x$$"]
GENES = dict(zip(NAMES, genomes.genes_of([12, 30, 8, 70, 12, 9]).values(), strict=True))
STUDY = """kind = "simulation"
realizations = 3
[rates]
p = { sequences = "genes.fa", file = "codons.csv", column = "rate", skip_bad = true }
[sweep]
left_in = [0.2, 1]
[options]
observables = ["current", "profile"]
burn_in = 0
duration = 50
"""


@pytest.fixture(scope="module")
def genome(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("genome")
    path = genomes.write(folder, GENES | {"broken": ["AAA", "TAG", "AAA"]}, study=STUDY)
    run(ensemble.Study.load(path), folder / "genome.zarr")
    return folder / "genome.zarr"


@pytest.fixture(scope="module")
def cells(genome):
    return ensemble.open_store(genome).load()


@pytest.fixture(scope="module")
def many():
    """The averages of 3,000 genes. Those after the first ten have profiles that cannot be read."""
    import dask.array as da

    def read(block, block_id):
        assert block_id[0] == 0, "a profile was read that is not shown"
        return block

    sites = 20 + np.arange(3000) % 81
    values = np.where(np.arange(100) < sites[:, None], 0.5, np.nan)
    profile = ("gene", "site"), da.from_array(values, (10, 100)).map_blocks(read, meta=values[:0])
    numbers = {"current": np.arange(3000.0), "current_err": np.ones(3000), "count": [4] * 3000}
    return xr.Dataset(
        {name: ("gene", v) for name, v in numbers.items()}
        | {"profile": profile, "profile_err": profile},
        {"gene": [f"g{k}" for k in range(3000)], "sites": ("gene", sites), "site": range(100)},
    )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def summary(*words):
    return CliRunner().invoke(app, ["summary", *map(str, words)], catch_exceptions=False)


def frame_of(*words):
    text = io.StringIO(summary(*words, "--csv").stdout)
    return pd.read_csv(text, dtype={"gene": str})


def test_the_csv_has_a_row_for_each_codon_and_none_for_padding(genome, cells):
    frame, mean = frame_of(genome), ensemble.average(cells)
    assert [*frame][:5] == ["gene", "sites", "left_in", "site", "codon"]
    assert len(frame) == 2 * sum(1 + len(codons) for codons in GENES.values())
    for name, codons in GENES.items():
        is_its = frame.gene == "'" * name.startswith("=") + name
        number, *_ = (its := frame[is_its & (frame.left_in == 1)]).current
        assert number == pytest.approx(mean.current.sel(gene=name, left_in=1)) and {*its.sites} == {
            len(codons)
        }
        assert its.codon[1:].tolist() == codons
        assert np.allclose(its.profile[1:], mean.profile.sel(gene=name, left_in=1).dropna("site"))


@pytest.mark.parametrize("names", [["current", "profile"], ["profile"]])
def test_large_profiles_give_the_same_csv_piece_by_piece(cells, monkeypatch, names):
    unfinished = cells.drop_vars({"current"} - {*names}).where(cells.gene != "7")
    whole, pieces = io.StringIO(), io.StringIO()
    tables.write_csv(rows.Tables(unfinished, reads_all=True), whole)
    monkeypatch.setattr(rows, "_GENES_AT_A_TIME", 4)
    tables.write_csv(unfinished, pieces)
    frames = [pd.read_csv(io.StringIO(text.getvalue())) for text in (whole, pieces)]
    pd.testing.assert_frame_equal(*frames, rtol=1e-12)
    assert (frames[0]["count"] == 0).sum() == 2 * (8 + len(names) - 1)


@pytest.mark.parametrize(
    ("typed", "names"),
    [
        ("gene=007", ["007"]),
        ("gene=sp|P1:2", ["sp|P1:2"]),
        ("gene=7,a,b, g0", ["7", "a,b", "g0"]),
        ("L=12", ["g0", "a,b"]),
    ],
)
def test_genes_are_selected_by_their_exact_names(genome, typed, names):
    frame = frame_of(genome, "--variable", "current", "--select", typed, "--select", "left_in=1")
    assert frame.gene.tolist() == names and "site" not in frame


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ({"gene": "G0"}, "no gene 'G0'; did you mean 'g0'"),
        ({"gene": "unheard"}, "choose from g0, 007, 7, "),
        ({"gene": "broken"}, "broken was skipped: .*stop"),
        ({"gene": "7", "site": 20}, "the last site of these genes is 7"),
        ({"codon": "AAA"}, "varies along gene and site"),
    ],
)
def test_a_bad_selection_gets_a_short_reason(cells, select, message):
    with pytest.raises(ensemble.InputError, match=message):
        ensemble.plot(cells, select=select)


def test_a_profile_that_is_not_printed_is_not_read_and_its_commands_print_it(genome, cells):
    lazy = cells.profile.chunk()
    unreadable = lazy.copy(data=lazy.data.map_blocks(lambda _: 1 / 0, meta=lazy.data._meta))
    command = tables.printed.Command(str(genome))
    *_, first, every = tables.text(cells.assign(profile=unreadable), 41, command).splitlines()
    for line, count in (first, 12), (every, 282):
        words = shlex.split(line.partition("ensemble summary")[2])
        assert summary(*words).stdout.count("±") == count


def test_the_warnings_are_those_of_all_averages(genome, cells):
    expected = [f"warning: {text}\n" for text in doubts.of_averages(ensemble.average(cells))]
    assert expected[1:] and summary(genome).stderr == "".join(expected)


def test_a_gene_that_ends_before_the_selected_sites_keeps_its_current(genome):
    frame = frame_of(genome, "--select", "site=40:49", "--select", "left_in=1")
    assert (frame.current.count(), frame.profile.count(), len(frame)) == (6, 10, 16)


def test_thousands_of_genes_are_summarized(many):
    lines = [line.split() for line in tables.text(many, 2000).splitlines()]
    assert len(lines) < 25 and lines[0][:2] == ["3,000", "genes"]
    assert lines[2] == ["current", "0", "150", "750", "1500", "2249", "2849", "2999"]
    assert {"g0", "g4", "g2995", "g2999"} <= {line[0] for line in lines if line}


def test_thousands_of_genes_are_drawn_against_their_length_with_a_few_profiles(many):
    numbers, *profiles = ensemble.plot(many).axes
    (dots,) = numbers.lines
    assert np.array_equal(dots.get_data(), [many.sites, many.current])
    assert dots.get_linestyle() == "None" and "3 of 3,000 genes" in profiles[0].get_title()
    assert [len(axes.lines[0].get_xdata()) for axes in profiles] == [20, 21, 22]
    (axes,) = ensemble.plot(many, histogram=True).axes
    assert "over genes" in axes.get_ylabel()


def test_few_genes_are_named_and_not_joined(cells):
    (listed,) = ensemble.plot(cells, variable="current", select={"left_in": 1}).axes
    (placed,) = ensemble.plot(cells, x="sites", select={"left_in": 1}).axes
    for axes, texts in (listed, listed.get_xticklabels()), (placed, placed.texts):
        assert [text.get_text().replace("\\", "") for text in texts] == NAMES
        assert axes.lines[0].get_linestyle() == "None"
    assert np.array_equal(placed.lines[0].get_xdata(), cells.sites)
    listed.figure.draw_without_rendering()


def test_profiles_are_of_finished_genes_and_end_with_them(cells):
    unfinished = cells.where(cells.gene != "g0").sel(left_in=1)
    (axes,) = ensemble.plot(unfinished, x="(site + 1) / L").axes
    assert [text.get_text() for text in axes.get_legend().texts] == NAMES[1:4]
    assert {line.get_xdata()[-1] for line in axes.lines} == {1}


def test_a_short_gene_or_a_stretch_is_labelled_with_its_codons(cells):
    stretch = {"gene": "sp|P1:2", "site": slice(40, 60)}
    for figure, codons in [
        (ensemble.plot(cells.profile.sel(gene="g0")), GENES["g0"]),
        (ensemble.plot(cells, variable="profile", select=stretch), GENES["sp|P1:2"][40:61]),
    ]:
        (above,) = figure.axes[0].child_axes
        assert [text.get_text() for text in above.get_xticklabels()] == codons


def test_a_study_of_one_gene_is_printed_and_drawn(run, store, tmp_path):
    one = run(ensemble.Study.load(genomes.write(tmp_path, {"g0": GENES["g0"]}, study=STUDY)), store)
    assert frame_of(store).codon.count() == 24
    figure = ensemble.plot(one, realization=1)
    assert len(figure.axes) == 2 and "g0, L = 12" in figure.get_suptitle()
