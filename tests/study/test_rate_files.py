"""Rates from files, as people save them."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import ensemble
from ensemble import InputError, Study
from ensemble.study.rate_files import text
from ensemble.study.rate_files.source import RateFile
from tests.support import assert_same_bits

RATES = [0.5, 1.25, 2.0, 0.05]
NO_DIMERS = {"q": 0, "deposition": 0, "evaporation": 0}
CODONS = "codon,rate\nAUG,0.5\nGCU,1.25\nNAN,2\nUAA,0.05\n"
POSITIONS = "position,codon,Rate (1/s)\n1,AUG,0.5\n2,GCU,1.25\n3,AAA,2\n4,UAA,0.05\n"

READABLE = {
    "bare": "0.5\n1.25\n2\n0.05",
    "header": "rate\n0.5\n1.25\n2\n0.05\n",
    "labels": CODONS,
    "labels without a header": CODONS.partition("\n")[2],
    "title": "Rates of gene 12, in 2024\n\n" + CODONS,
    "title from a spreadsheet": "Elongation rates,\n,\n" + CODONS + ",\n,\n",
    "title over one column": "Run 7\nrate per s\n0.5\n1.25\n2\n0.05\n",
    "units": CODONS.replace("rate\n", "rate\n,1/s\n"),
    "units for all": "codon\trate\n-\tHz\n" + CODONS.replace(",", "\t").partition("\n")[2],
    "wide digits": CODONS.replace("0.5", "０．５"),
    "comments": "# rates\n% more\n0.5 # slow\n1.25\n# 3\n\n2#two\n5e-2\n",
    "semicolons": "sep=;\nCodon;Rate\nAUG;0,5\nGCU;1,250\nAAA;2\nUAA;0,05\n",
    "decimal commas alone": "0,5\n1,25\n2\n0,05\n",
    "decimal commas under a title": "Rates, measured\n0,5\n1,25\n2,0\n0,05\n",
    "decimal commas after spaces": "AUG 0,5\nGCU 1,25\nAAA 2,0\nUAA 0,05\n",
    "quotes": '"codon","rate"\n"A, U","0,5"\n"GCU","1,25"\n"AAA","2"\n"UAA","0,05"\n',
    "tabs": "first codon\t0.5\nsecond\t1.25\nthird one\t2\nlast\t0.05\n",
    "tabs that align": "AUG\t\t0.5\nsomething\t1.25\nAAA\t\t2\nUAA\t\t0.05\n",
    "spaces": "  AUG   0.5\n  GCU  1.25\n  AAA     2\n  UAA  0.05\n",
    "notes": "codon,rate,note\nAUG,0.5,start\nGCU,1.25\nAAA,2,\nUAA,0.05,stop\n",
    "one row": "0.5, 1.25, 2, 0.05\n",
    "Fortran": " 5.0D-01\n 1.25D+00\n 2.0D0\n +.5d-1\n",
    "pandas": pd.Series(RATES).to_csv(),
    "pandas with a name": pd.Series(RATES, name="k").to_csv(),
    "R": '"x"\n"1" 0.5\n"2" 1.25\n"3" 2\n"4" 0.05\n',
}


def read(folder, content, column=None, name="rates.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return RateFile(folder / name, column).values.tolist()


@pytest.mark.parametrize("name", READABLE)
def test_one_column_of_numbers_needs_no_name(tmp_path, name):
    assert read(tmp_path, READABLE[name]) == RATES


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_any_encoding_and_line_end(tmp_path, encoding, ending):
    content = POSITIONS.replace("Rate", "Débit").replace("\n", ending).encode(encoding)
    assert read(tmp_path, content, "DÉBIT") == RATES


@pytest.mark.parametrize(
    ("content", "column"),
    [
        (POSITIONS, "rate"),
        (POSITIONS, " RATE (1/S)"),
        (POSITIONS, 2),
        (POSITIONS, "2"),
        ("temperature,,37\n" + POSITIONS, "rate"),
        ("# l p q\n0 0.5 1\n1 1.25 1\n2 2 1\n3 0.05 1\n", "p"),
        ("#,rate\n0,0.5\n1,1.25\n2,2\n3,0.05\n", "rate"),
    ],
)
def test_a_column_by_name_or_number(tmp_path, content, column):
    assert read(tmp_path, content, column) == RATES


def test_whole_numbers_between_commas_are_columns(tmp_path):
    assert read(tmp_path, "copies,rate\n7,5\n2,12\n9,3\n", "rate") == [5, 12, 3]
    assert read(tmp_path, "7,5\n2,12\n9,3\n", 1) == [5, 12, 3]


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        (POSITIONS, None, "2 of its columns.* 0 'position', 1 'codon', 2 'Rate"),
        ("1,5\n2,7\n3,4\n", None, "the columns are 0, 1 .it has no header"),
        (POSITIONS, "codons", "did you mean 'codon'"),
        (POSITIONS, "codon", "line 2 has 'AUG' in column 1"),
        (POSITIONS, 3, "no column 3"),
        (POSITIONS, -1, "counted from 0"),
        ("a,A\n1.0,2\n3,4\n", "a", "several columns"),
        (CODONS.replace("1.25", ""), None, "line 3 has nothing"),
        (CODONS.replace("0.5", ""), None, "line 2 has nothing"),
        (CODONS.replace("0.5", "NA"), None, "line 2 has 'NA'"),
        (CODONS.replace("0.5", "about 0.5"), None, "line 2 has 'about 0.5'"),
        (CODONS.replace("0.5", "fast"), None, "line 2 has 'fast'"),
        (POSITIONS.replace("0.5", "a").replace("1.25", "b"), "rate", "line [23] has '[ab]'"),
        ("rate\nca. 0.5\n1.0\n2\n", None, "line 2 has 'ca. 0.5'"),
        ("a\t0.5\nb\t1,250.25\nc\t3\n", None, "mark between thousands"),
        ("0.5x\n1.0\n2\n3\n", None, "line 1 has '0.5x'"),
        ("nan\n1.0\n2\n3\n", None, "line 1 has 'nan'"),
        ("0.5\n#N/A\n2\n3\n", None, "line 2 has '#N/A'"),
        ("0.5\nslow\n2\n3\n", None, "line 2 has 'slow'"),
        ("0.5\n1e999\n2\n", None, "line 2 has '1e999'"),
        (CODONS.replace("1.25", "1,25"), None, "line 3 has 3 cells|2 of its columns"),
        (CODONS.replace("1.25", "1,25"), "rate", "line 3 has 3 cells"),
        (CODONS.replace(".", ",").replace(",2\n", ",2,0\n"), "rate", "no column is called"),
        ("0.5\n1,25\n2.0\n3.5\n", None, "one decimal mark"),
        ("1,250\n980\n2,100\n", None, "could be 1.250 or 1250"),
        ("0\n0.5\n1.25\n", None, "could be a header or data"),
        ("1\t0.5/s\n2\t0.7/s\n3\t0.1/s\n", None, "look like positions"),
        (CODONS + "Total,3.8\n", None, "looks like a summary"),
        ("", None, "it is empty"),
        ("codon,rate\n", None, "no numbers"),
        (b"PK\x03\x04\x14\0", None, "save the rates as CSV"),
        (b"\x93NUMPY\x01\0\x10\0{", None, "damaged"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, content, column, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, column)


@given(st.lists(st.sampled_from([*'01,.;\t \n\n#"-e%', "0.5", "AUG", "nan"]), max_size=14))
def test_any_text_is_read_or_refused(pieces):
    for column in (None, 1, "aug"):
        try:
            assert np.isfinite(text.read_column("".join(pieces), column).values).all()
        except InputError as error:
            assert str(error)


@pytest.mark.slow
@pytest.mark.parametrize("row", ["{}", "AUG,{}", "A U\t{}\t", "x;{}", '"a" {} # note'])
def test_a_long_file_is_read_to_the_last_digit_and_a_late_fault_has_its_line(row):
    values = np.random.default_rng(0).random(40_000)
    lines = [row.format(value) for value in values.tolist()]
    lines = [line.replace(".", ",") if ";" in row else line for line in lines]
    lines.insert(25_000, "")
    assert np.array_equal(text.read_column("\n".join(lines), None).values, values)
    for fault in ("#N/A", "nan", "1.0.0", "0,5" if ";" not in row else "0.5"):
        with pytest.raises(InputError, match="line 30001 "):
            text.read_column("\n".join([*lines[:30_000], row.format(fault), *lines[30_000:]]), None)


def test_numpy_files(tmp_path):
    def saved(array, column=None):
        np.save(tmp_path / "rates.npy", array)
        return RateFile(tmp_path / "rates.npy", column).values.tolist()

    assert saved(np.array(RATES, ">f8")) == RATES
    assert saved(np.array([RATES, RATES]).T, 1) == RATES
    assert saved(np.array([("AUG", r) for r in RATES], [("codon", "U3"), ("k", "f8")])) == RATES
    for array, message in (
        (np.array([None, 1]), "Python objects"),
        (np.ones((2, 2, 2)), "shape"),
        (np.ones((4, 1)), "add column = 0"),
        (np.array([1, np.nan]), "nan at index 1"),
    ):
        with pytest.raises(InputError, match=message):
            saved(array)


def test_a_two_dimensional_file_has_a_row_for_each_realization(tmp_path):
    rows = np.random.default_rng(0).random((3, 5))
    np.save(tmp_path / "rows.npy", rows)
    study = Study(kind="exact", rates={"p": {"file": tmp_path / "rows.npy"}} | NO_DIMERS)
    assert (study.sites, study.realizations) == (5, 3)
    assert np.array_equal(study.chain(2).p, rows[2])


@pytest.mark.parametrize("given", ["list", "file", "helper"])
@pytest.mark.parametrize(
    ("sites", "ends", "expected_sites", "right_out"),
    [
        (None, {}, 4, None),
        (None, {"left_in": 1}, 4, 0.05),
        (4, {"left_in": 1}, 4, 0.05),
        (5, {"left_in": 1}, 5, 0),
        (None, {"left_in": 1, "right_out": 3}, 5, 3),
    ],
)
def test_the_length_of_the_rates_gives_the_sites_and_the_exit_rate(
    tmp_path, given, sites, ends, expected_sites, right_out
):
    (tmp_path / "rates.csv").write_text(CODONS)
    file = {"file": tmp_path / "rates.csv"}
    rates = {"list": {"p": RATES}, "file": {"p": file}, "helper": {"p": "1 * k", "k": file}}[given]
    study = Study(kind="exact", sites=sites, rates=rates | NO_DIMERS, boundary=ends)
    chain = study.chain()
    assert study.sites == chain.sites == expected_sites
    assert chain.p.tolist() == RATES[: chain.bonds]
    assert getattr(chain.boundary, "right_out", None) == right_out
    if sites is None:
        assert study.set({f"rates.{[*rates][-1]}": [1, 2, 3]}).sites == expected_sites - 1


def test_a_rate_for_each_site_cannot_overrule_right_out():
    with pytest.raises(InputError, match="only if left_in is the one boundary rate"):
        Study(kind="exact", sites=4, rates={"p": RATES} | NO_DIMERS, boundary={"right_out": 1})


STUDY = """kind = "exact"
[rates]
p = { FILE = "data/rates.csv" }
q = 0
deposition = 0
evaporation = 0
[boundary]
left_in = 0.3
"""


def test_a_file_is_found_from_the_study_kept_in_the_store_and_refused_once_changed(
    tmp_path, run, store
):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/rates.csv").write_text(CODONS)
    (tmp_path / "study.toml").write_text(STUDY)
    first = run(tmp_path / "study.toml", store)
    (tmp_path / "data/rates.csv").write_text(READABLE["semicolons"])
    assert_same_bits(run(tmp_path / "study.toml", store), first)
    (tmp_path / "data/rates.csv").write_text(CODONS.replace("1.25", "1.26"))
    with pytest.raises(InputError, match=r"rates.csv has other values.*entry 1 was 1.25"):
        run(tmp_path / "study.toml", store)
    (tmp_path / "data/rates.csv").rename(tmp_path / "data/rate.csv")
    with pytest.raises(InputError, match=r"there is no file .*did you mean 'rate.csv'"):
        run(tmp_path / "study.toml", store)
    assert xr.open_zarr(store, group="rate-files").p.values.tolist() == RATES
    again = Study(**json.loads(ensemble.open_store(store).attrs["study"]))
    assert run(again.set(realizations=2), store).current.values.tolist() == [first.current] * 2


@pytest.mark.slow
def test_a_long_file_stays_out_of_the_attributes(tmp_path, run, store):
    values = np.random.default_rng(0).uniform(0.6, 1, 600_000)
    np.save(tmp_path / "long.npy", values)
    rates = {"p": 0.5, "q": 0.5, "evaporation": "1 - deposition", "omega": 0.3}
    file = {"deposition": {"file": tmp_path / "long.npy"}}
    first = run(Study(kind="localization", rates=rates | file), store)
    assert len(first.attrs["study"]) < 500 and set(first.dims) == {"realization"}
    assert np.array_equal(xr.open_zarr(store, group="rate-files").deposition, values)
    more = run(Study(kind="localization", realizations=2, rates=rates | file), store)
    assert ensemble.average(more, reduce_variance=True).inv_xi_p == first.inv_xi_p
    np.save(tmp_path / "long.npy", np.append(values[:-1], 0.7))
    with pytest.raises(InputError, match=r"long\.npy has other values than the store"):
        run(Study(kind="localization", rates=rates | file), store)
