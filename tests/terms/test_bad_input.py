import gzip

import numpy as np
import pandas as pd
import pytest

import torchpic
from torchpic.options.gmt import read_gmt

NAMES = ["TP53", "MYC", "KRAS", "EGFR"]


@pytest.fixture(scope="module")
def data(outcomes_of):
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 4)), columns=NAMES)
    return x, *outcomes_of(np.zeros(40))


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        ({"groups": [1, 1, 2]}, "wrong_length", "groups has 3 labels, but x has 4 columns"),
        ({"blocks": ["a"] * 5}, "wrong_length", "blocks has 5 labels"),
        ({"blocks": True}, "bad_option", "Give a label for each column"),
        ({"groups": "TP53"}, "bad_option", "Give a label for each column"),
        ({"groups": [["TP53", "MYC"]]}, "bad_option", "which is no label"),
        ({"groups": {"a": NAMES[:2], "b": NAMES[1:]}}, "overlapping_labels", "'MYC' in both"),
        ({"groups": {"a": ["TP53", "MYK"]}}, "unknown_column", "Did you mean 'MYC'"),
        ({"smooth": ["kras"]}, "unknown_column", "smooth names 'kras'"),
        ({"smooth": [4]}, "unknown_column", "smooth holds the position 4"),
        ({"smooth": [True, False, True, True]}, "bad_option", "List column names or positions"),
        ({"interactions": [("MYC", "RAS*")]}, "unknown_column", "interactions names 'RAS*'"),
        ({"interactions": ["MYC"]}, "no_pairs", "pairs one with all others"),
        ({"interactions": [("MYC", "MYC")]}, "no_pairs", "use smooth"),
        ({"interactions": [(0, 1), (2, 3)], "groups": [*"aabc"]}, "no_pairs", "of one group"),
        ({"interactions": [NAMES[:3]]}, "bad_option", "which is no pair"),
        ({"interactions": [NAMES[:2], "KRAS"]}, "bad_option", "which is no pair"),
        ({"gene_sets": [NAMES]}, "bad_option", "or a .gmt file"),
        ({"gene_sets": "nowhere.gmt"}, "missing_file", "'nowhere.gmt', which is not there"),
        ({"gene_sets": {"s": ["7157", "4609"]}}, "no_genes_found", "symbols, Entrez ids"),
        ({"gene_sets": {"s": [1, 2, 7157]}}, "no_genes_found", "symbols, Entrez ids"),
        ({"gene_sets": {"s": [1, 2, 3]}}, "no_genes_found", "position only where"),
        ({"gene_sets": {"s": ["Myc", "Kras"]}}, "no_genes_found", "differ only in case"),
    ],
)
def test_the_error_names_the_cause(data, options, code, words):
    with pytest.raises(torchpic.PICError) as caught:
        torchpic.fit(*data, **options)
    assert caught.value.code == code
    assert words in str(caught.value)


def test_too_much_is_refused_with_its_count(data):
    x = np.random.default_rng(0).normal(size=(40, 2001))
    with pytest.raises(ValueError, match="2,001,000 pairs, and the limit is 2,000,000"):
        torchpic.fit(x, *data[1:], interactions=True)
    with pytest.raises(ValueError, match=r"2,001 columns.*for a data type blocks"):
        torchpic.fit(x, *data[1:], groups=["rna"] * 2001)


def test_an_infinite_value_is_reported_in_its_own_column(data):
    x = data[0].copy()
    x.loc[3, "MYC"] = np.inf
    with pytest.raises(ValueError, match="Column 'MYC' of x holds inf in row 3"):
        torchpic.fit(x, *data[1:], smooth=True, groups=[0, 0, 1, 1])
    # A problem of a batch may leave that row out.
    (result,) = torchpic.fit_batch(x, *data[1:], [x.index != 3], interactions=True, lam=0.01)
    alone = torchpic.fit(x.drop(index=3), *np.delete(data[1:], 3, 1), interactions=True, lam=0.01)
    assert result.selected_terms == alone.selected_terms != []


def test_labels_are_matched_by_name(data):
    labels = pd.Series({"KRAS": "b", "TP53": "a", "EGFR": np.nan, "MYC": "a"})
    for groups in (labels, {"a": ["TP53", 1]}, np.array([2.0, 2.0, np.nan, np.nan])):
        (group, *_) = torchpic.fit(*data, groups=groups, lam=0).terms
        assert group.features == [0, 1]
    assert [note.code for note in torchpic.fit(*data, groups=True).notes] == ["no_categories"]


TEXT = 'HYPOXIA\thttp://x\tTP53\tMYC\t\t\n\n"A ""B"""\t\tKRAS,1.0\tEGFR\tKRAS \n'


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r").encode(),
        gzip.compress(("# from the lab\n" + TEXT * 2).encode()),
    ],
    ids=["plain", "windows", "old Mac", "gzipped"],
)
def test_a_gmt_file_is_read(tmp_path, content):
    (tmp_path / "sets.gmt").write_bytes(content)
    assert read_gmt(tmp_path / "sets.gmt") == {"HYPOXIA": NAMES[:2], 'A "B"': NAMES[2:]}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"A\tna\tTP53\nB na TP53 MYC\n", "Line 2 of .* has no tab"),
        (b"A\tTP53\n", "Line 1 of .* has no genes"),
        (b"\tna\tTP53\n", "has no name"),
        (b"A\tna\tTP53\nA\tna\tMYC\n", "gives other genes for 'A'"),
        (b"A\tna\t7,157\t672\n", "Line 1 of .* has '7,157' for one gene"),
        (b"\n", "holds no gene set"),
        (gzip.compress(TEXT.encode())[:-9], "cut short or damaged"),
        (b"PK\x03\x04\0\0", "is a zip archive"),
        (TEXT.encode("utf-16"), "Row 1 .* is not UTF-8"),
        ("A\tna\tTP53\nPłeć\tna\tAR".encode("cp1250"), "Row 2 .* Save it as UTF-8"),
    ],
    ids=range(10),
)
def test_a_malformed_gmt_file_is_refused(data, tmp_path, content, words):
    (tmp_path / "sets.gmt").write_bytes(content)
    with pytest.raises(ValueError, match=words):
        torchpic.fit(*data, gene_sets=tmp_path / "sets.gmt")


def test_ids_are_read_whole(tmp_path):
    (tmp_path / "sets.gmt").write_text(
        "A\tna\t7157\t4609.0\t672,1.0\t207,1\tAC004556.1\tMYC,-2.5\n"
    )
    assert read_gmt(tmp_path / "sets.gmt") == {
        "A": ["7157", "4609", "672", "207", "AC004556.1", "MYC"]
    }


def test_sets_may_be_a_series_of_lists(data):
    sets = pd.DataFrame({"set": "s", "gene": NAMES[:3]}).groupby("set")["gene"].agg(list)
    assert torchpic.fit(*data, gene_sets=sets, lam=1.0).options["gene_sets"] == {"s": NAMES[:3]}
