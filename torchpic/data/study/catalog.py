"""What the files of a cBioPortal study hold, by its meta files or else by their names."""

import os
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath

from torchpic.data.data_types import FUSION, KNOWN, MUTATION, type_in
from torchpic.data.io.archives import Folder
from torchpic.data.io.lines import is_lfs_pointer
from torchpic.data.io.maf import CASE_LISTS, is_maf_name, read_fields
from torchpic.messages import InputError, listed, option_name

PATIENTS, SAMPLES, PANELS = "patients", "samples", "panels"

_TEXT = re.compile(r".*\.(?:txt|tsv|csv|maf)(?:\.gz)?", re.IGNORECASE)
_META = re.compile(r"(?:.*_)?meta[_.].*", re.IGNORECASE)
_DATA = re.compile(r"data[_.].*|.*\.maf(?:\.gz)?", re.IGNORECASE)
_BY_DATATYPE = {
    "PATIENT_ATTRIBUTES": PATIENTS,
    "SAMPLE_ATTRIBUTES": SAMPLES,
    "GENE_PANEL_MATRIX": PANELS,
}
_BY_ALTERATION = {
    "MUTATION_EXTENDED": MUTATION,
    "COPY_NUMBER_ALTERATION": "cna",
    "MRNA_EXPRESSION": "expression",
    "METHYLATION": "methylation",
    "PROTEIN_LEVEL": "protein",
    "STRUCTURAL_VARIANT": FUSION,
    "FUSION": FUSION,
}
_BY_NAME = {
    r"clinical_(?:data_)?patients?\.": PATIENTS,
    r"clinical(?:_data)?(?:_samples?)?\.": SAMPLES,
    r"gene_(?:panel_)?matrix": PANELS,
}
# Files that are named after a data type, but do not hold its values in the tumours.
_NO_MATRIX = re.compile(
    r"(?<!ref_)normal(?!i[sz]ed)|removed|uncalled|outliers|arm_?level|gistic_genes|signature|_seg"
    r"|timeline|resource|clinical|gene_panel|annotations|acetyl|\.seg"
)
# Files that have no value for each sample and feature, so cannot be read even if named.
_NO_VALUES = re.compile(r"_seg|\.seg|timeline|resource|gistic_genes|mutsig|cancer_type|gene_panel")


@dataclass(frozen=True)
class DataFile:
    """One file of a study.

    Attributes:
        kind: Its data type, or its role; nothing for a file that is not read unless named.
        meta: The fields of the meta file that declares it, if one does.
    """

    path: Path
    kind: str | None
    meta: dict[str, str]

    @property
    def name(self) -> str:
        """The file's name."""
        return self.path.name

    @property
    def stem(self) -> str:
        """What to call its data type, where its kind does not serve."""
        return self.name.removeprefix("data_").partition(".")[0]

    def is_called(self, word: str) -> bool:
        """Say whether a word names this file, with or without its ending."""
        spellings = [self.name, self.name.partition(".")[0]]
        # A single word, as in data_cna.txt, stands for the data type instead.
        spellings += [self.stem] * ("_" in spellings[1][5:])
        return word.casefold() in map(str.casefold, spellings)

    @cached_property
    def is_pointer(self) -> bool:
        """Whether Git LFS has left a pointer in its place."""
        return is_lfs_pointer(self.path)

    @property
    def has_values(self) -> bool:
        """Whether it may hold a data type, unlike segments, timelines and the like."""
        return self.kind in KNOWN or not _NO_VALUES.search(self.name.lower())

    @property
    def scale(self) -> tuple[int, str]:
        """Its rank among the versions of its type, 0 being best, and what its values are."""
        name, datatype = self.name.lower(), self.meta.get("datatype", "").upper()
        if datatype == "Z-SCORE" or re.search("z.?score|zbynorm", name):
            return 1 if "all_sample" in name and "normal" not in name else 2, "z-scores"
        if self.kind != "cna":
            return 0, "measured values"
        is_discrete = "DISCRETE" in datatype if datatype else not re.search("log2|linear", name)
        return (0, "discrete values") if is_discrete else (1, "continuous values")


class Catalog:
    """The files of a study's folder or archive.

    Attributes:
        source: What to call the study in messages.
        files: Its data files.
        absent: The data files that a meta file declares but that are not there, with their types.
        samples: The ids of all its samples, once the clinical tables have been read.
    """

    def __init__(self, path: Path, encoding: str | None) -> None:
        self._encoding = encoding
        # Kept, since the files of an archive are deleted with it.
        self._folder = Folder(path, lambda name: bool(_TEXT.fullmatch(name.name)), depth=4)
        self.source = self._folder.source
        root = self._root(path)
        self._inside = {
            name.relative_to(root).as_posix(): file
            for name, file in self._folder.files.items()
            if root in name.parents
        }
        top = {name: file for name, file in self._inside.items() if "/" not in name}
        metas = [self._fields(file) for name, file in top.items() if _META.fullmatch(name)]
        declared = {meta["data_filename"]: meta for meta in metas if "data_filename" in meta}
        self.files: list[DataFile] = []
        self.absent: dict[str, str] = {}
        self.samples: list[str] = []
        for name, meta in declared.items():
            kind = _declared_kind(name, meta)
            if (file := self.find(name)) is not None:
                self.files.append(DataFile(file, kind, meta))
            elif kind is not None:
                self.absent[name] = kind
        taken = {file.path for file in self.files}
        for name, file in top.items():
            if file not in taken and _DATA.fullmatch(name):
                self.files.append(DataFile(file, _named_kind(name), {}))

    def find(self, name: str) -> Path | None:
        """Return the file at this path in the study, in any case, packed or not."""
        wanted = PurePosixPath(name).as_posix().casefold()
        found = [path for path in self._inside if path.casefold() in (wanted, f"{wanted}.gz")]
        return self._inside[name if name in found else found[0]] if found else None

    def of_kind(self, kind: str) -> list[DataFile]:
        """Return the versions of a data type, or the files with a role."""
        return [file for file in self.files if file.kind == kind]

    def first(self, kind: str) -> Path | None:
        """Return the table with this role; one that a meta file declares comes first."""
        files = sorted(self.of_kind(kind), key=lambda file: ("supp" in file.name, not file.meta))
        return files[0].path if files else None

    def supplements(self) -> list[DataFile]:
        """Return the further tables of patients or samples, which the portal shows as one."""
        main = self.first(PATIENTS), self.first(SAMPLES)
        return [
            file
            for file in self.files
            if file.path not in main
            and (file.kind in (PATIENTS, SAMPLES) if file.meta else "clinical_supp" in file.name)
        ]

    def case_list(self, kind: str) -> Path | None:
        """Return the list of the samples that were tested for mutations, fusions or copy number."""
        ending = CASE_LISTS[kind]
        category = f"all_cases_with_{kind if kind == MUTATION else ending}_data"
        lists = {n: file for n, file in self._inside.items() if n.lower().startswith("case_lists/")}
        for name, file in lists.items():
            if PurePosixPath(name).name.lower().startswith(f"cases_{ending}."):
                return file
        for file in lists.values():
            fields = self._fields(file)
            is_named = re.search(f"(?<!log2)_{ending}$", fields.get("stable_id", ""))
            if is_named or fields.get("case_list_category") == category:
                return file
        return None

    @cached_property
    def panel_files(self) -> dict[Path, dict[str, str]]:
        """The files that define a panel, each with its fields."""
        files = [file for name, file in self._inside.items() if "panel" in name.lower()]
        found = {file: self._fields(file) for file in files if "matrix" not in file.name.lower()}
        return {file: told for file, told in found.items() if {"stable_id", "gene_list"} <= {*told}}

    def _fields(self, path: Path) -> dict[str, str]:
        # If Git LFS has not fetched a meta file, the data files are known by their names.
        return {} if is_lfs_pointer(path) else read_fields(path, self._encoding)

    def _root(self, path: Path) -> PurePosixPath:
        """Return the folder of the clinical tables, which a download wraps in one or two more."""
        roots = {name.parent for name in self._folder.files if is_study_file(name.name)}
        least = min((len(root.parts) for root in roots), default=0)
        nearest = sorted(root for root in roots if len(root.parts) == least)
        if len(nearest) == 1:
            return nearest[0]
        names = sorted(os.listdir(path) if path.is_dir() else map(str, self._folder.files))
        code = "path_is_folder"
        if nearest:
            what = (
                f"holds {len(nearest):,} studies: {listed([str(root) for root in nearest])}. Name "
                "one, or screen them all with torchpic screen"
            )
        elif self._folder.files and all(
            is_maf_name(name) or name.name == "MANIFEST.txt" for name in self._folder.files
        ):
            code = "only_mafs"
            what = (
                f"holds only MAF files. Give it in {option_name('data.features_path')}, beside a "
                "clinical table"
            )
        else:
            remedy = "Name a file in it" if path.is_dir() else "Unpack it, and name a file"
            what = (
                "is no cBioPortal study, since it has no data_clinical_patient.txt or "
                f"data_clinical_sample.txt. {remedy}: {listed(names)}"
            )
        place = "the folder" if path.is_dir() else "the archive"
        message = f"{option_name('data.path')} is {place} {str(path)!r}, which {what}."
        raise InputError(code, message, option="path")


def is_study_file(name: str) -> bool:
    """Say whether a file's name marks its folder as a study's."""
    is_clinical = bool(_DATA.fullmatch(name)) and _named_kind(name) in (PATIENTS, SAMPLES)
    return is_clinical or bool(re.fullmatch(r"meta_(?:study|clinical\w*)\.txt", name.lower()))


def _named_kind(name: str) -> str | None:
    name = name.lower()
    role = next((role for words, role in _BY_NAME.items() if re.search(words, name)), None)
    return role or (None if _NO_MATRIX.search(name) else type_in(name))


def _declared_kind(name: str, meta: dict[str, str]) -> str | None:
    datatype = meta.get("datatype", "").upper()
    if datatype in _BY_DATATYPE:
        return _BY_DATATYPE[datatype]
    alteration = meta.get("genetic_alteration_type", "").upper()
    if alteration in ("", "CLINICAL"):
        return None if datatype == "TIMELINE" else _named_kind(name)
    if alteration == "GENERIC_ASSAY":
        alteration = meta.get("generic_assay_type", "").upper()
    kind, words = _BY_ALTERATION.get(alteration), f"{name} {meta.get('stable_id', '')}".lower()
    if datatype == "SEG" or _NO_MATRIX.search(name.lower()):
        return None
    # cBioPortal files these under expression and protein.
    return type_in(words) if kind and type_in(words) in ("mirna", "phosphoprotein") else kind
