import numpy as np
import pandas as pd
import pytest
import torch

from torchpic import PICError, PICWarning
from torchpic.data import Encoder
from torchpic.data.cohort.slides import SlideOptions
from torchpic.data.io.slides import SlideFile, find_slides
from torchpic.data.slides import read_new_slides, read_slide_cohort

h5py = pytest.importorskip("h5py")
BAG = torch.arange(12.0).reshape(4, 3)
COORDS = 256 * np.arange(8).reshape(4, 2)


def write_h5(path, **arrays):
    path.parent.mkdir(exist_ok=True, parents=True)
    with h5py.File(path, "w") as file:
        file.update(arrays)


WRITERS = {
    "tensor.pt": lambda path: torch.save(BAG, path),
    "half.pt": lambda path: torch.save(BAG.bfloat16()[None], path),
    "graph.pt": lambda path: torch.save(BAG.clone().requires_grad_(), path),
    "array.pt": lambda path: torch.save(BAG.numpy(), path),
    "legacy.pt": lambda path: torch.save(BAG, path, _use_new_zipfile_serialization=False),
    "dict.pt": lambda path: torch.save({"coords": torch.tensor(COORDS), "z": BAG, "n": 4}, path),
    "half.npy": lambda path: np.save(path, np.asfortranarray(BAG.half())),
    "bytes.npy": lambda path: np.save(path, BAG.numpy().astype(">i2")),
    "clam.h5": lambda path: write_h5(path, features=BAG.numpy(), coords=COORDS),
    "batched.h5": lambda path: write_h5(path, features=BAG.half().numpy()[None]),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_layout_gives_the_same_bag_and_digest(name, tmp_path):
    WRITERS[name](tmp_path / name)
    np.save(tmp_path / "plain.npy", BAG)
    file, plain = (SlideFile.check(tmp_path / one, None) for one in (name, "plain.npy"))
    assert torch.equal(file.features().float(), BAG)
    assert file.digest == plain.digest


class Planted:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def cut(path, write):
    write(path)
    path.write_bytes(path.read_bytes()[:-20])


def flip(path):
    torch.save(BAG, path)
    path.write_bytes(path.read_bytes().replace(np.float32(7).tobytes(), np.float32(8).tobytes()))


BAD = {
    "empty_bag": {"a.pt": lambda p: torch.save(BAG[:0], p), "b.npy": lambda p: np.save(p, [])},
    "not_a_bag": {"a.pt": lambda p: torch.save(BAG[0], p)},
    "not_finite": {"a.npy": lambda p: np.save(p, BAG / BAG)},
    "wrong_width": {"a.pt": lambda p: torch.save(BAG.T, p)},
    "unclear_key": {"a.h5": lambda p: write_h5(p, coords=COORDS)},
    "damaged_file": {
        "a.pt": lambda p: cut(p, WRITERS["tensor.pt"]),
        "b.npy": lambda p: cut(p, WRITERS["half.npy"]),
        "c.h5": lambda p: cut(p, WRITERS["clam.h5"]),
        "d.pt": lambda p: p.touch(),
        "e.pt": flip,
        "f.pt": lambda p: torch.save(Planted(p.with_name("ran")), p),
        "g.npy": lambda p: np.save(p, np.array([Planted(p.with_name("ran"))])),
        "h.pt": lambda p: torch.save(np.array([Planted(p.with_name("ran"))]), p),
    },
}


def write_slides(folder, names):
    folder.mkdir(exist_ok=True, parents=True)
    for at, name in enumerate(names):
        torch.save(BAG + at + 1, folder / f"{name}.pt")


def read(folder, slides=(), **options):
    table = pd.DataFrame(
        {k: options.pop(k) for k in list(options) if isinstance(options[k], tuple)}
    )
    if "time" not in table:
        table["time"] = 1.0 + pd.factorize(table.iloc[:, 0])[0]
    given = SlideOptions(str(folder), **dict(slides))
    return read_slide_cohort(table.assign(dead=1), given, time="time", event="dead", **options)


def slides_of(cohort):
    pairs = zip(cohort.ids.tolist(), cohort.files, strict=True)
    return {patient: [file.name for file in files] for patient, files in pairs}


@pytest.mark.parametrize(("code", "name"), [(code, name) for code in BAD for name in BAD[code]])
def test_a_bad_file_is_named(code, name, tmp_path):
    write_slides(tmp_path, ["x", "y"])
    BAD[code][name](tmp_path / name)
    with pytest.raises(PICError, match=name) as caught:
        read(tmp_path, slide_id=(name[0], "x", "y"))
    assert (caught.value.code, caught.value.fields["path"]) == (code, str(tmp_path / name))
    assert not (tmp_path / "ran").exists()


def test_all_bad_files_are_listed_at_once(tmp_path):
    write_slides(tmp_path, "abcde")
    (tmp_path / "b.pt").write_text("no")
    torch.save(BAG.T, tmp_path / "a.pt")
    with pytest.raises(PICError, match=r"b\.pt.*a\.pt"):
        read(tmp_path, slide_id=tuple("abcde"))


def test_rows_are_pooled_by_patient_whatever_the_names_carry(tmp_path):
    write_slides(tmp_path, ["1.2", "1.3", "1", "ss.svs", "TCGA.ABC"])
    cohort = read(
        tmp_path,
        case_id=("p", "q", "p", "r", "r", "s"),
        slide_id=("1.3.svs", "1.ome.TIFF", "1.2", "scans/ss.svs", "TCGA.ABC", None),
        age=(50, 60, 50, 70, 70, 80),
    )
    assert slides_of(cohort) == {"p": ["1.2", "1.3"], "q": ["1"], "r": ["TCGA.ABC", "ss"]}
    assert cohort.features.to_dict("list") == {"age": [50, 60, 70]}
    assert cohort.time.tolist() == [1, 2, 3]


def test_a_cell_may_list_slides(tmp_path):
    write_slides(tmp_path, ["a", "b", "c", "d,e"])
    cohort = read(tmp_path, patient_id=("p", "q", "r"), images=("a.svs; b.svs", "['c']", "d,e"))
    assert slides_of(cohort) == {"p": ["a", "b"], "q": ["c"], "r": ["d,e"]}
    assert cohort.features.shape == (3, 0)


@pytest.mark.parametrize("more", [[], ["P1", "P10"]])
def test_a_table_of_patients_takes_the_files_that_start_with_their_ids(more, tmp_path):
    write_slides(tmp_path, ["P1_a", "P1_b", "P10-a", "P1_c_1", "P100", *more])
    found = slides_of(read(tmp_path, patient_id=("P1", "P10", "P1_c")))
    expected = {"P1": ["P1_a", "P1_b"], "P10": ["P10-a"], "P1_c": ["P1_c_1"]}
    assert found == {name: [name] * (name in more) + own for name, own in expected.items()}


def test_tcga_slides_tell_their_patient(tmp_path):
    names = [
        f"TCGA-A1-{who}-01Z-00-DX{k}.0A-1B" for who, k in (("A0SB", 1), ("A0SB", 2), ("A0SC", 1))
    ]
    write_slides(tmp_path, names)
    by_slide = read(tmp_path, slide_id=tuple(f"{name}.svs" for name in names), time=(1, 1, 2))
    by_patient = read(tmp_path, barcode=("TCGA-A1-A0SB", "TCGA-A1-A0SC"))
    for cohort in by_slide, by_patient:
        assert list(slides_of(cohort).values()) == [names[:2], names[2:]]


def test_keep_samples_chooses_slides_before_they_are_pooled(tmp_path):
    kinds = {"A0SB": ("11A", "01Z"), "A0SC": ("01Z", "11A"), "A0SD": ("11A",), "A0SE": ("01Z",)}
    names = [f"TCGA-A1-{who}-{kind}-00" for who, own in kinds.items() for kind in own]
    write_slides(tmp_path / "slides", names)
    patients = tuple(f"TCGA-A1-{who}" for who in kinds)
    by_slide = {"slide_id": tuple(f"{name}.svs" for name in names), "time": (1, 1, 2, 2, 3, 4)}
    for name, ends in {"samples": ["-01A"], "both": ["-11A", "-01A"], "patients": [""]}.items():
        ids = [patient + end for patient in patients for end in ends]
        pd.DataFrame({"id": ids, "TP53": np.arange(len(ids)) + 0.5}).to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    omics = [{"features_path": file, "barcode": patients} for file in tmp_path.glob("*.csv")]
    for table in by_slide, {"barcode": patients}, *omics:
        for patterns in "TCGA-??-????-0*", None:
            cohort = read(tmp_path / "slides", **table, keep_samples=patterns)
            assert list(slides_of(cohort).values()) == [[names[1]], [names[2]], [names[5]]]
            assert cohort.time.tolist() == [1, 2, 4]
    normal = read(tmp_path / "slides", **by_slide, keep_samples="*-11A-*")
    assert list(slides_of(normal).values()) == [[names[0]], [names[3]], [names[4]]]
    folder = None, SlideOptions(str(tmp_path / "slides")), Encoder([], {}, []), 3, {}
    assert read_new_slides(*folder).ids.tolist() == [names[1], names[2], names[5]]


def test_where_chooses_rows_before_they_are_pooled(tmp_path):
    write_slides(tmp_path, "bcdf")  # What is left out needs no file.
    table = {"case_id": tuple("ppqqrs"), "slide_id": tuple("abcdef"), "size": (1, 2, 3, 4, 5, 6)}
    table["stain"] = ("IHC", "HE", "HE", "IHC", "IHC", "HE")
    where = {"stain": {"not": "IHC"}}
    cohort = read(tmp_path, **table, where=where, clinical=["size"])
    new = read_new_slides(
        pd.DataFrame(table), SlideOptions(str(tmp_path)), Encoder([], {}, []), 3, {}, where=where
    )
    assert slides_of(cohort) == slides_of(new) == {"p": ["b"], "q": ["c"], "s": ["f"]}
    assert cohort.features["size"].tolist() == [2, 3, 6]
    dropped = {note.code: note.fields["ids"] for note in cohort.notes if "dropped" in note.code}
    assert dropped == {"dropped_slides": ["a", "d"], "dropped_subjects": ["r"]}


def test_keep_samples_chooses_among_the_files_of_a_folder_with_no_table(tmp_path):
    write_slides(tmp_path, ["a-DX1", "a-TS1"])
    given = None, SlideOptions(str(tmp_path)), Encoder([], {}, []), 3, {}
    assert read_new_slides(*given, keep_samples="*-DX*").ids.tolist() == ["a-DX1"]
    with pytest.raises(PICError, match="keep_samples"):
        read_new_slides(*given, keep_samples="*-BS*")


def test_a_slide_with_no_patient_is_refused_if_it_has_the_outcome_of_another(tmp_path):
    write_slides(tmp_path, "abcd")
    table = {"case_id": ("p", None, "q", "r"), "slide_id": tuple("abcd")}
    with pytest.raises(PICError, match=r"where=\{'case_id': '\*'\}"):
        read(tmp_path, **table, time=(1, 1, 2, 3))
    assert read(tmp_path, **table, time=(1, 1, 2, 3), where={"case_id": "*"}).ids.tolist() == [
        *"pqr"
    ]
    with pytest.warns(PICWarning, match="'case_id' is blank in 1 row"):
        assert len(read(tmp_path, **table, time=(1, 4, 2, 3))) == 4


def test_slides_for_the_dead_alone_are_refused(tmp_path):
    write_slides(tmp_path, "abcde")
    table = pd.DataFrame(
        {"slide_id": [*"abcdefghij"], "time": range(1, 11), "dead": [1] * 5 + [0] * 5}
    )
    slides = SlideOptions(str(tmp_path), missing_slides="drop")
    with pytest.raises(PICError, match=r"5 of 5 censored.*with no slide"):
        read_slide_cohort(table, slides, time="time", event="dead")


def test_missing_files_are_listed_or_dropped(tmp_path):
    write_slides(tmp_path, "ac")
    table = {"case_id": tuple("ppqr"), "slide_id": ("a.svs", "b.svs", "c.svs", "d.svs")}
    with pytest.raises(FileNotFoundError, match="'b', 'd'") as caught:
        read(tmp_path, **table)
    assert caught.value.fields["slides"] == ["b", "d"]
    cohort = read(tmp_path, {"missing_slides": "drop"}, **table)
    assert slides_of(cohort) == {"p": ["a"], "q": ["c"]}
    dropped = {note.code: note.fields["ids"] for note in cohort.notes if "dropped" in note.code}
    assert dropped == {"dropped_slides": ["b", "d"], "dropped_subjects": ["r"]}


@pytest.mark.parametrize(
    ("table", "code"),
    [
        (
            {"case_id": tuple("ppq"), "slide_id": tuple("abc"), "time": (1, 2, 3)},
            "repeats_disagree",
        ),
        ({"case_id": tuple("pqr"), "slide_id": ("a", "a.svs", "c")}, "shared_slide"),
        ({"case_id": tuple("pqr"), "slide_id": tuple("aac")}, "shared_slide"),
        ({"case_id": tuple("pqr"), "slide_id": tuple("xyz")}, "no_slide_column"),
    ],
)
def test_a_table_that_contradicts_itself_is_refused(table, code, tmp_path):
    write_slides(tmp_path, "abc")
    with pytest.raises(PICError) as caught:
        read(tmp_path, **table)
    assert caught.value.code == code


def test_copied_slides_need_a_subject(tmp_path):
    write_slides(tmp_path, "abc")
    (tmp_path / "c.pt").write_bytes((tmp_path / "a.pt").read_bytes())
    table = {"case_id": tuple("pqr"), "slide_id": tuple("abc"), "person": tuple("xyx")}
    with pytest.raises(PICError, match=r"'p' and .* 'r' hold the same.*subject="):
        read(tmp_path, **table)
    assert read(tmp_path, **table, subject="person").subject.tolist() == [*"xyx"]


def test_a_column_that_varies_within_a_patient_needs_a_rule(tmp_path):
    write_slides(tmp_path, "abc")
    table = {"case_id": tuple("ppq"), "slide_id": tuple("abc"), "purity": (0.2, 0.4, 0.5)}
    with pytest.raises(PICError, match="repeated='first'"):
        read(tmp_path, **table)
    assert read(tmp_path, **table, repeated="first").features["purity"].tolist() == [0.2, 0.5]


def test_one_time_spelt_in_two_ways_is_no_disagreement(tmp_path):
    write_slides(tmp_path, "abc")
    cohort = read(tmp_path, case_id=tuple("ppq"), slide_id=tuple("abc"), time=("１２", "12.0", "3"))
    assert cohort.time.tolist() == [12, 3]


def test_omics_join_by_patient(tmp_path):
    write_slides(tmp_path / "slides", "abcd")
    (tmp_path / "genes.csv").write_text("gene,r,q,p\nTP53,3.5,2.5,1.5\nMYC,6.5,5.5,4.5\n")
    table = {"case_id": tuple("ppqr"), "slide_id": tuple("abcd"), "age": (5, 5, 6, 7)}
    cohort = read(tmp_path / "slides", **table, features_path=tmp_path / "genes.csv", clinical=[])
    assert cohort.features.to_dict("list") == {"TP53": [1.5, 2.5, 3.5], "MYC": [4.5, 5.5, 6.5]}
    assert slides_of(cohort) == {"p": ["a", "b"], "q": ["c"], "r": ["d"]}


@pytest.mark.parametrize(
    ("features", "coords"),
    [("pt_files", "h5_files/a.h5"), ("20x/features_uni", "20x/patches/a_patches.h5")],
)
def test_the_folders_of_clam_and_trident_give_features_and_coordinates(features, coords, tmp_path):
    write_slides(tmp_path / features, "a")
    write_h5(tmp_path / coords, coords=COORDS)
    assert find_slides(tmp_path) == {"a": tmp_path / features / "a.pt"}
    file = SlideFile.check(tmp_path / features / "a.pt", None)
    assert file.coordinates().tolist() == COORDS.tolist()
    write_h5(tmp_path / coords, coords=COORDS[:3])
    with pytest.raises(PICError, match="one run of patching"):
        file.coordinates()


def test_two_encoders_folders_are_not_chosen_between(tmp_path):
    for encoder in ("features_uni", "features_conch"):
        write_slides(tmp_path / encoder, "a")
    with pytest.raises(PICError) as caught:
        find_slides(tmp_path)
    assert caught.value.code == "unclear_folder"
