"""Files of rates that a plain reader would misread: headers, summaries, positions and comments."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ensemble import AccuracyWarning, InputError, Study
from ensemble.study.rate_files.source import RateFile
from ensemble.study.rate_files.text import read_column
from tests.support import files_of

RATES = [0.62, 1.75, 2.4, 0.13, 3.05]
CODONS = ["AUG", "GCU", "CCA", "UUG", "UAA"]
NO_DIMERS = {"q": 0, "deposition": 0, "evaporation": 0}
STATISTICS = {
    "sum": np.sum,
    "mean": np.mean,
    "median": np.median,
    "standard deviation": lambda x: np.std(x, ddof=1),
    "standard error": lambda x: np.std(x, ddof=1) / len(x) ** 0.5,
    "variance": np.var,
}


def table(labels, rates=RATES, header="", between=","):
    rows = "".join(f"{label}{between}{rate}\n" for label, rate in zip(labels, rates, strict=True))
    return header + "\n" * bool(header) + rows


def bare(rates):
    return "".join(f"{rate}\n" for rate in rates)


def read(text, column=None):
    """The rates of a file about which there must be no doubt."""
    reading = read_column(text, column)
    assert not reading.doubts
    return reading.values.tolist()


def refusal(text, column=None):
    with pytest.raises(InputError) as caught:
        read_column(text, column)
    return str(caught.value)


def way_out(message):
    """The line that a message offers for a file that is right as it is."""
    return re.search(r"add the line '(.*)'", message)[1] + "\n"


GENE = table(CODONS, header="codon,rate")
ROW = ",".join(map(str, RATES))
R_ROWS = [f'"{k}" "{codon}"' for k, codon in enumerate(CODONS, 1)]
R_TABLE = table(R_ROWS, header='"codon" "rate"', between=" ")

PLAIN = {
    "a labelled Series": (pd.Series(RATES, CODONS).to_csv(), None),
    "a Series counted from 1": (pd.Series(RATES, range(1, 6)).to_csv(), None),
    "one row of pandas": (pd.DataFrame([RATES]).to_csv(), None),
    "one row of R": (f'"","V1","V2","V3","V4","V5"\n"1",{ROW}\n', None),
    "one row of R without a header": (f'"1",{ROW}\n', None),
    "one numbered row": (f"sample,a,b,c,d,e\n7,{ROW}\n", None),
    "one row under a comment": ("# gene A in yeast cells\n" + ROW.replace(",", " "), None),
    "one labelled row": (f"rates,{ROW}\n", None),
    "R's table": (R_TABLE, "rate"),
    "R's table with commas": (R_TABLE.replace(" ", ","), "rate"),
    "a quoted mark": (table(["a", '"#2"', "'%x'", '"# 4"', "e"]), None),
    "a mark in the second cell": (table([f"{k},#{k}" for k in range(5)], header="i,id,k"), "k"),
    "a comment that a spreadsheet quoted": (GENE + '"# made up, by hand",\n', None),
    "a total that is commented out": (GENE + "#Total,7.95\n# Summe,7.95\n", None),
    "settings above the header": ("temperature,37\n" + GENE, "rate"),
    "a number beside 'position'": (table(range(1, 6), header="position,37"), 1),
    "a title with a number": ("Experiment 3\n" + table(range(1, 6), between=" "), 1),
    "a title set apart": ("Rates at 37.5\n\n" + table(CODONS, between=" "), None),
    "a first row called start": (table(["start", *CODONS[1:]]), None),
    "a last row called exit": (table([1, 2, 3, 4, "exit"], header="site,rate"), "rate"),
    "nucleotide positions": (table(range(101, 116, 3), header="position,rate"), "rate"),
    "rounded positions": (table([0.33, 0.67, 1, 1.33, 1.67], header="position,rate"), "rate"),
    "a rank": (table(RATES, [4, 3, 2, 5, 1], header="rate,rank"), "rate"),
    "a frame": (table(["1,0", "2,1", "3,2", "4,0", "5,1"], header="i,frame,rate"), "rate"),
    "an old index": (table(["4,1", "0,2", "3,3", "1,4", "2,5"], header=",site,rate"), "rate"),
    "a comment that is no header": (
        "# bond rates\n" + table([0.5, 0.2, 0.9, 0.1, 0.3], between=" "),
        1,
    ),
}


@pytest.mark.parametrize("name", PLAIN)
def test_what_is_plain_is_read(name):
    assert read(*PLAIN[name]) == RATES


HASH = table(["a", "#2", "c", "d", "e"], header="name,rate")


@pytest.mark.parametrize(
    ("text", "column", "message", "old", "new"),
    [
        (table(CODONS, header="codon,37"), None, "line 1, 'codon,37'.*remove it", "codon,37", ""),
        (table(CODONS, header="Triplett,4"), None, "line 1, .*header or data", "Triplett,4", ""),
        (table("abcde", header="Zeile,300"), None, "line 1, .*header or data", "Zeile,300", ""),
        ("Temp,37.5\n\n" + table(CODONS), None, "line 1, .*header or data", "Temp,37.5", ""),
        (table(RATES[::-1], header="25,37"), 1, "line 1, .*header or data", "25,37", ""),
        (bare([5, *RATES]), None, "line 1, '5', could be a header", "5\n0.62", "0.62"),
        (ROW.replace("0.62", "NA"), None, r"line 1 has 'NA' in column 0 \(counting", "NA", "0.62"),
        (ROW.replace("0.62", ""), None, "line 1 has nothing in column 0", ",1.75", "0.62,1.75"),
        (ROW.replace("0.62", "0.62x"), None, "line 1 has '0.62x'", "x", ""),
        ("a,b,c,d,e\n" + ROW[:-4], None, "line 2 has nothing in column 4", "13,", "13,3.05"),
        (ROW + ",7.95", None, "the sum .* remove the last value", ",7.95", ""),
        (HASH, None, "line 3, '#2,1.75', .*double quotes", "#2", '"#2"'),
        (HASH.replace("a,0", "%a,0").replace("#", ""), None, "line 2, '%a", "%a", '"%a"'),
        (GENE + "#CCC,9\n", None, "line 7, .*a space after the #", "#", "# "),
        (GENE + "Gesamtergebnis,7.95\n", None, "line 7 .*the last row", "Gesamtergebnis,7.95", ""),
        (GENE + "n,5\n平均,1.6\nσ,1.2\n", None, "line 8 .*last 3 rows", "n,5\n平均,1.6\nσ,1.2", ""),
        (GENE.replace("AUG", "Sum,8\nAUG"), None, "line 2, .*a summary", "Sum,8", ""),
        (bare([*RATES, 1.59, 1.2118, 76]), None, "line 6 .*last 3 rows", "1.59\n1.2118\n76", ""),
        (GENE + "Grand Total,9\n", None, "line 7 .*is called 'Grand Total'", "Grand Total,9", ""),
        (table([1, 2, 3, 4, 5, 6], [*RATES, 7.95]), 1, "line 6 .*the sum", "6,7.95", ""),
        (table(["x", 2, 3, 4, 5]), 1, "line 1, 'x,0.62', could be a title or data", "x", "1"),
        (
            table([1, 2, "", 4, 5]),
            1,
            "line 3 has nothing in column 0.*give it one",
            ",2.4",
            "3,2.4",
        ),
        (table(["a b", "cc", *"def"], between=" "), None, "line 1, .*in quotes", "a b", '"a b"'),
        (
            GENE.replace("codon,rate\nAUG,0.62", "AUG,0.62\ncodon,rate"),
            "rate",
            "line 1, .*above the header in line 2; move the header",
            "AUG,0.62\ncodon,rate",
            "codon,rate\nAUG,0.62",
        ),
    ],
)
def test_a_refusal_names_the_line_and_a_remedy_that_works(text, column, message, old, new):
    assert re.search(message, refusal(text, column))
    assert read(text.replace(old, new), column) == RATES


@pytest.mark.parametrize("header", ["Position (nt),rate", "Stelle,rate", ",rate", ""])
@pytest.mark.parametrize("form", ["{}", "{:.3e}", "site{}"])
@pytest.mark.parametrize(
    ("positions", "message"),
    [
        ([4, 1, 2, 3, 5], "position 1 after 4.*sort the rows"),
        ([5, 4, 3, 2, 1], "position 4 after 5.*sort the rows"),
        ([1, 2, 3, 7, 8], "position 7 after 3.*add any rows that are missing"),
        ([1, 2, 2, 3, 4], r"position 2 after 2.*line \d has it too"),
        ([1, 2, 3, 1, 2], "position 1 after 3.*one chain in each file"),
    ],
)
def test_positions_must_count_the_rows(header, form, positions, message):
    text = table(map(form.format, positions), header=header)
    found = refusal(text, 1)
    assert re.search(message, found) and "(counting from 0)" in found
    assert read(text + way_out(found), 1) == RATES
    assert read(table(map(form.format, range(1, 6)), header=header), 1) == RATES


def test_a_list_of_a_few_sites_is_no_chain():
    text = table([10, 50, 70], RATES[:3], "site,rate")
    assert "line 3 has the position 50 after 10" in refusal(text, "rate")


@settings(max_examples=40)
@given(st.integers(6, 40), st.integers(0, 500), st.data())
def test_any_row_that_is_lost_repeated_or_moved_is_noticed(count, first, data):
    rows = [f"{first + k},{1 + k / 8}\n" for k in range(count)]
    k = data.draw(st.integers(1, count - 2))
    before, row, after = rows[:k], rows[k], rows[k + 1 :]
    assert read("".join(rows), 1) == [1 + k / 8 for k in range(count)]
    for changed in ([*before, *after], [*before, row, row, *after], [*before, *after, row]):
        assert "has the position" in refusal("".join(changed), 1)


@settings(max_examples=60)
@given(st.integers(0, 999), st.integers(4, 90), st.sampled_from([*STATISTICS]), st.booleans())
def test_a_summary_is_found_by_its_value(seed, count, name, has_labels):
    rates = np.random.default_rng(seed).lognormal(size=count)
    # As in a spreadsheet, the statistic is that of the rates before they were rounded.
    printed = [f"{value:.4f}" for value in (*rates, STATISTICS[name](rates))]
    text = table([*np.resize(CODONS, count), "Итого"], printed) if has_labels else bare(printed)
    message = refusal(text)
    assert message.startswith(f"line {count + 1} has {printed[-1]}, which equals the {name} of")
    assert read(way_out(message) + text) == [*map(float, printed)]


def test_the_way_out_lapses_when_a_row_is_added():
    assert "equals the sum" in refusal("# read all 5 rates\n" + bare([*RATES, 7.95]))


@pytest.mark.parametrize(
    "rates",
    [
        [1.0] * 6,
        [1, 1, 1, 0],
        [1, 2, 3],
        [0.5, 0.5, 1],
        [1, 0.3, 1, 1, 0.3, 1, 1],
        [1, 1, 1, 0.1, 1, 1, 1],
        [0.5132, 1.4471, 0.9208, 1.0655, 1.0],
        (0.8 + 0.2 * np.sin(np.arange(1, 21) * np.pi / 10)).round(6).tolist(),
    ],
)
def test_rates_that_only_happen_to_end_in_a_statistic_are_read(rates):
    assert read(bare(rates)) == rates
    assert read(table(np.resize(CODONS, len(rates)), rates)) == rates
    assert read(table(range(len(rates)), rates, "site,rate"), "rate") == rates


def test_a_label_like_the_others_vouches_for_a_row():
    assert "equals the mean" in refusal(bare([*RATES, 1.59]))
    assert read(table([*CODONS, "GGG"], [*RATES, 1.59])) == [*RATES, 1.59]


def test_few_sound_files_are_refused():
    rng, refused = np.random.default_rng(0), 0
    for count in rng.integers(4, 40, 100):
        rates = rng.uniform(0.1, 10, count).round(2)
        assert read_column(table(range(count), rates), 1).values.tolist() == rates.tolist()
        try:
            read_column(bare(rates), None)
        except InputError:
            refused += 1
    assert refused <= 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table([*CODONS, "Mittel"], [2.0] * 6), "line 6 has 2.0, .*could be a summary"),
        (f"# A\n{bare(RATES)}\n# B\n7\n8\n", "line 8 could begin another chain"),
        (table(["leader", *CODONS[1:]]), "line 1, .*could be a header"),
    ],
)
def test_a_slight_doubt_is_a_warning_that_can_be_ended(tmp_path, text, message):
    (tmp_path / "k.csv").write_text(text)
    with pytest.warns(AccuracyWarning, match=f"k.csv: {message}") as caught:
        values = RateFile(tmp_path / "k.csv").values.tolist()
    assert read(text + way_out(str(caught[0].message))) == values


def test_the_account_names_the_lines_with_numbers_that_were_passed_over():
    text = "length,80\n" + GENE.replace("GCU", "# GCU")
    assert read_column(text, "rate").account("k.csv") == (
        "read 4 values from k.csv, column 1 'rate' (counting from 0), lines 3 to 7: 0.62, 2.4,"
        " 0.13, 3.05; passed over as a comment or title: lines 1, 4"
    )


@pytest.mark.parametrize("form", ["{}", "s{}"])
def test_a_fault_far_into_a_long_file_has_its_line(monkeypatch, form):
    monkeypatch.setattr("ensemble.study.rate_files.text._HEAD_LINES", 20)
    monkeypatch.setattr("ensemble.study.rate_files.rows._CHUNK_CHARACTERS", 200)
    rates = np.random.default_rng(0).random(200).round(5).tolist()
    lines = table([f"{form.format(k)},AUG" for k in range(200)], rates, "i,codon,k").splitlines()
    lines.insert(50, "")

    def with_line(number, *new):
        return "\n".join([*lines[: number - 1], *new, *lines[number:]])

    assert read("\n".join(lines), "k") == rates
    assert "line 150 has the position 148 after 146" in refusal(with_line(150), "k")
    assert "line 150 has nothing" in refusal(with_line(150, lines[149].replace("A", '"A')), "k")
    assert "line 203 has" in refusal(with_line(203, f",Somme,{sum(rates):.2f}"), "k")


def test_positions_in_numpy_files(tmp_path):
    def saved(array, column=None):
        np.save(tmp_path / "k.npy", array)
        return RateFile(tmp_path / "k.npy", column)

    pairs = np.column_stack([range(5), RATES])
    assert saved(pairs, 1).account == (
        "read 5 values from k.npy, column 1 (counting from 0): 0.62, 1.75, 2.4, 0.13, 3.05; the"
        " positions run from 0 to 4"
    )
    assert saved(np.ones((3, 4))).account.startswith("read 4 values for each of 3 realizations")
    with pytest.raises(InputError, match=r"index 2 has the position 3 after 1.*the rates alone"):
        saved(pairs[[0, 1, 3, 4]], 1)
    with pytest.raises(InputError, match="add column = 1"):
        saved(pairs)


def test_a_store_of_misread_rates_is_not_mixed_with_the_right_ones(tmp_path, run, store):
    """Earlier releases took the header of a labelled pandas Series for a first rate of 0."""

    def study():
        return Study(
            kind="exact",
            rates={"p": {"file": tmp_path / "k.csv"}} | NO_DIMERS,
            options={"initial": "full"},
        )

    (tmp_path / "k.csv").write_text(bare([0.0, *RATES]))
    run(study(), store)
    before = files_of(store)
    pd.Series(RATES, CODONS).to_csv(tmp_path / "k.csv")
    with pytest.raises(InputError, match=r"(?s)choose another store.*k.csv has other values"):
        run(study().set(realizations=2), store)
    assert files_of(store) == before
