"""Text as people save it gives the clean cohort, or a message that names the cause."""

import bz2
import gzip
import lzma
import re

import numpy as np
import pandas as pd
import pytest

from tests.data.helpers import (
    CLEAN_TEXT,
    HEADER,
    ROWS,
    assert_is_clean,
    clean,
    read,
    save,
)

HEAD, BODY = CLEAN_TEXT.split("\n", 1)
LINES = CLEAN_TEXT.splitlines()
COMMAS = CLEAN_TEXT.replace(",", ";").replace(".", ",")
COLUMNS = len(HEADER)


def joined(sep, cell="{}"):
    return "".join(sep.join(map(cell.format, row)) + "\n" for row in [HEADER, *ROWS])


def with_line(number, line):
    return "\n".join([*LINES[: number - 1], line, *LINES[number - 1 :]])


def with_row_names(sep):
    numbered = [sep.join([str(i), *row]) for i, row in enumerate(ROWS, 1)]
    return "\n".join([sep.join(HEADER), *numbered])


SAME = {
    "tabs": joined("\t"),
    "bars": joined("|"),
    "aligned spaces": joined(" ", "{:>14}"),
    "padded cells": joined(",", " {} "),
    "all quoted": joined(", ", '"{}"'),
    "decimal commas": COMMAS,
    "decimal commas, tabs": COMMAS.replace(";", "\t"),
    "decimal commas, spaces": COMMAS.replace(";", " "),
    "decimal commas, quoted": re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', CLEAN_TEXT),
    "old Mac line ends": CLEAN_TEXT.replace("\n", "\r"),
    "blank line after each": CLEAN_TEXT.replace("\n", "\r\r\n"),
    "Excel's sep line": "sep=;\n" + COMMAS,
    "title": 'The "B" arm, as of May; 5" cores\n\nExported by:,me\n' + CLEAN_TEXT,
    "group names": "Outcome,,,Genes" + ",g" * (COLUMNS - 4) + "\n" + CLEAN_TEXT,
    "units": with_line(2, ",months,," + ",".join(["log2"] * (COLUMNS - 3))),
    "dashes": with_line(2, ",-" * (COLUMNS - 1)),
    "comments": '# an "open quote\n' + with_line(30, "# second batch"),
    "commented header": "# " + CLEAN_TEXT,
    "code fence": f"```csv\n{CLEAN_TEXT}```\n",
    "repeated header": with_line(40, HEAD),
    "empty rows": with_line(5, "," * (COLUMNS - 1)) + "\n  \n",
    "total and footnote": CLEAN_TEXT + "Total" + ",99" * (COLUMNS - 1) + "\nEnd of export\n",
    "trailing separators": CLEAN_TEXT.replace("\n", ",\n"),
    "trailing separators in data": HEAD + "\n" + BODY.replace("\n", ",\n"),
    "header in capitals": CLEAN_TEXT.replace("id,time,event", "ID,TIME , Event", 1),
    "pandas' index": clean().to_csv(),
    "R's row names, tabs": with_row_names("\t"),
    "R's row names, commas": with_row_names(","),
    "ids as row names": CLEAN_TEXT.removeprefix("id,"),
    "full-width digits": CLEAN_TEXT.replace("12.43", "１２．４３"),
    "byte-order mark": CLEAN_TEXT.encode("utf-8-sig"),
    "gzip": gzip.compress(CLEAN_TEXT.encode()),
    "bzip2": bz2.compress(CLEAN_TEXT.encode()),
    "xz": lzma.compress(CLEAN_TEXT.encode()),
}


@pytest.mark.parametrize("form", SAME)
def test_same_cohort(tmp_path, form):
    assert_is_clean(read(save(tmp_path, SAME[form])))


REFUSED = {
    "empty": ("", "is empty"),
    "header only": (HEAD, "no rows of data"),
    "no header": (BODY, "Row 1 .* holds numbers .*header_row="),
    "short row": (CLEAN_TEXT[:-30], "Row 91 .* cut short"),
    "long row": (CLEAN_TEXT.replace("12.43", "12,43"), "Row 2 .* has 16 cells, but .* has 15"),
    "bare decimal commas": ("id,time,event,x\nA,1,1,0,5\nB,2,0,1,5\nC,1,1,1,7\n", "has 5 cells"),
    "open quote": (CLEAN_TEXT.replace("DEMO-A1-1001", '"DEMO'), "quote .* opens in row 3"),
    "subject commented out": (CLEAN_TEXT.replace("DEMO-A1-1001", "#1"), "Row 3 .* comment or data"),
    "stray word": (CLEAN_TEXT.replace(",7.8,", ",low,", 1), "Row 3, column 'EGFR' .* 'low'"),
    "stray word, no numbers": (with_line(2, "P0,lost," + "," * 12), "Row 2, .*'lost'"),
    "list of codes": (clean().assign(sites="1,2"), "Row 2, column 'sites'.*decimal="),
    "bound": (CLEAN_TEXT.replace(",7.8,", ",<0.1,", 1), "Row 3, column 'EGFR' .*na_values="),
    "two marks": (COMMAS.replace(";7,8;", ";7.8;", 1), "Row 3, column 'EGFR' .* mark differs"),
    "infinity": (CLEAN_TEXT.replace(",7.8,", ",-Inf,", 1), "Row 3, column 'EGFR' .* -inf"),
    "cut gzip": (gzip.compress(CLEAN_TEXT.encode())[:900], "cut short or damaged"),
    "Git LFS": ("version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "LFS pointer"),
    "binary": (bytes(range(1, 256)) * 4, "neither text nor a known format"),
    "two time columns": (CLEAN_TEXT.replace("TP53", "time"), "fits 2 columns"),
    "misspelt": (CLEAN_TEXT.replace("time", "tiem"), "Did you mean 'tiem'"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_refused_with_the_cause(tmp_path, form):
    content, message = REFUSED[form]
    with pytest.raises(ValueError, match=message):
        read(save(tmp_path, content))


def column(tmp_path, cells, sep=";", **options):
    """Read these cells as a feature, beside whole-number outcomes."""
    rows = [f"S{i}{sep}{i + 2}{sep}{i % 2}{sep}{cell}" for i, cell in enumerate(cells)]
    text = "\n".join([sep.join(["id", "time", "event", "x"]), *rows])
    return read(save(tmp_path, text), **options).features["x"].tolist()


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.234,5", "987", "2.000"], [1234.5, 987, 2000]),
        (["1,234.5", "987", "2,000"], [1234.5, 987, 2000]),
        (["1 234,5", "1\xa0000", "12'500"], [1234.5, 1000, 12500]),
        (["0,123", "1,234", "−2"], [0.123, 1.234, -2]),
        (["8.051", "7.120", "9.000"], [8.051, 7.12, 9]),
        (["12%", "7,5 %", "100%"], [12, 7.5, 100]),
        (["TRUE", "false", "True"], [1, 0, 1]),
        (["1,5E-03", "2e2", "+3"], [0.0015, 200, 3]),
    ],
)
def test_numbers_as_people_write_them(tmp_path, cells, expected):
    assert column(tmp_path, cells) == expected


@pytest.mark.parametrize("sign", [".", ","])
@pytest.mark.parametrize("digits", ["234", "000"])
def test_thousands_or_decimals_need_the_flag(tmp_path, sign, digits):
    cells, other = ["987", f"1{sign}{digits}", "45"], "," if sign == "." else "."
    with pytest.raises(ValueError, match=r"Row 3, column 'x'.*decimal="):
        column(tmp_path, cells)
    assert column(tmp_path, cells, decimal=sign) == [987, float(f"1.{digits}"), 45]
    assert column(tmp_path, cells, decimal=other) == [987, float(f"1{digits}"), 45]


def test_spellings_of_missing(tmp_path):
    missing = [
        "",
        "NA",
        "n/a",
        "NaN",
        ".",
        "[Not Applicable]",
        "[Discrepancy]",
        "None",
        "-",
        "#N/A",
    ]
    found = column(tmp_path, ["1.5", *missing, "unknown", "<LOD", "-999"], na_values=["<lod", -999])
    np.testing.assert_array_equal(found, [1.5] + [np.nan] * 13)


@pytest.mark.parametrize(
    "spelling",
    [
        "[Null]",
        "[Not Performed]",
        "[Not Submitted]",
        "'--",
        "NA_real_",
        "#NULL!",
        ".a",
        ".Z",
        "._",
        "#N/D",
    ],
)
def test_missing_among_numbers_and_levels_alike(tmp_path, spelling):
    np.testing.assert_array_equal(column(tmp_path, ["1.5", spelling, "2.5"]), [1.5, np.nan, 2.5])
    assert pd.isna(column(tmp_path, ["low", spelling, "high"])).tolist() == [False, True, False]


@pytest.mark.parametrize("word", ["Not Allowed To Collect", "not_reported", "not collected"])
def test_unknown_status_is_not_censored(tmp_path, word):
    frame = clean().assign(event=[word, *(["Relapse", "Well"] * 45)[1:]])
    assert len(read(save(tmp_path, frame), event_values="Relapse")) == 89


def test_words_that_are_missing_only_among_numbers_stay_levels(tmp_path):
    assert column(tmp_path, ["None", "-", "Unknown", "+"]) == ["None", "-", "Unknown", "+"]


def test_case_is_folded_except_in_genotypes(tmp_path):
    assert column(tmp_path, ["Male", "male ", "Male", "F"]) == ["Male", "Male", "Male", "F"]
    assert column(tmp_path, ["AA", "Aa", "aa", "Aa"]) == ["AA", "Aa", "aa", "Aa"]


def test_quotes_hold_separators_quotes_and_line_ends(tmp_path):
    cells = ['"a, b"', '"say ""hi"""', '"two\nlines"', '5" core']
    assert column(tmp_path, cells, sep=",") == ["a, b", 'say "hi"', "two lines", '5" core']


def test_codes_with_a_word_can_be_made_a_category(tmp_path):
    cells = ["1", "2", "3a", "2.0"]
    with pytest.raises(ValueError, match=r"Row 4.*'3a'.*categorical="):
        column(tmp_path, cells)
    assert column(tmp_path, cells, categorical=["x"]) == ["1", "2", "3a", "2"]


def test_numbers_with_units_do_not_become_categories(tmp_path):
    with pytest.raises(ValueError, match=r"Row 2, column 'x'.*'0 mg'"):
        column(tmp_path, [f"{i % 30} mg" for i in range(90)])


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Größe €", "cp1252"),
        ("Płeć", "cp1250"),
        ("возраст", "cp1251"),
        ("Płeć", "utf-16"),
        ("TP53", "utf-16-be"),
        ("TP53", "utf-32"),
    ],
)
def test_an_encoding_is_named_and_never_guessed(tmp_path, name, encoding):
    text, names = CLEAN_TEXT.replace("TP53", name), [name, *HEADER[4:]]
    path = save(tmp_path, text.encode(encoding))
    with pytest.raises(ValueError, match=r"Row 1 of 'cohort.csv' is not UTF-8.*encoding="):
        read(path)
    assert_is_clean(read(path, encoding=encoding), names)
    # The option also reaches the other files of a run, which may be UTF-8.
    assert_is_clean(read(save(tmp_path, text), encoding=encoding), names)


def test_the_wrong_encoding_does_not_turn_utf_16_into_noise(tmp_path):
    with pytest.raises(ValueError, match="neither UTF-8 nor cp1252"):
        read(save(tmp_path, CLEAN_TEXT.encode("utf-16")), encoding="cp1252")


def test_flags_override_the_guesses(tmp_path):
    text = "time:event:old\n" + joined(":")
    assert_is_clean(read(save(tmp_path, text), sep=":", header_row=2))


def test_ids_stay_as_typed(tmp_path):
    ids = ["007", "7", "1e3", "12345678901234567891", "12345678901234567892"]
    text = "id,time,event,x\n" + "".join(f"{name},5,1,{i * i}\n" for i, name in enumerate(ids))
    assert read(save(tmp_path, text)).ids.tolist() == ids


@pytest.mark.parametrize("form", ["%.3f", "%.17g"])
@pytest.mark.parametrize("decimal", [".", ","])
def test_blocks_agree_with_a_cell_by_cell_reading(tmp_path, monkeypatch, form, decimal):
    monkeypatch.setattr("torchpic.data.io.text._CELLS_AT_ONCE", 100)
    rng = np.random.default_rng(0)
    cells = np.char.mod(form, rng.normal(size=(200, 12))).astype(object)
    expected = cells.astype(float)
    cells = np.char.replace(cells.astype(str), ".", decimal).astype(object)
    for spelling, first in [("NA", 1), ("", 60), ("NAN", 100), ("[Not Available]", 150)]:
        holes = (rng.random(cells.shape) < 0.1) & (np.arange(200)[:, None] >= first)
        cells[holes], expected[holes] = spelling, np.nan
    frame = pd.DataFrame(cells).add_prefix("g")
    frame.insert(0, "time", rng.integers(1, 99, 200))
    frame.insert(0, "event", rng.choice(["dead", "alive"], 200))
    found = read(save(tmp_path, frame.to_csv(sep="\t", index=False))).features
    np.testing.assert_array_equal(found, expected)
    frame.loc[190, "g7"] = "NAT1"
    with pytest.raises(ValueError, match=r"Row 192, column 'g7'"):
        read(save(tmp_path, frame.to_csv(sep="\t", index=False)))
