"""The names of data types, what a file's name says of its type, and genes that are in two."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

CLINICAL, MUTATION, COPY_NUMBER, UNNAMED = "clinical", "mutation", "cna", "features"
FUSION, AMPLIFICATION, DELETION = "fusion", "amplification", "deletion"
# The data types whose columns are 0 but for carriers.
ALTERATIONS = (MUTATION, COPY_NUMBER, FUSION)

# The first that fits holds: data_mirna_expression.txt is microRNA.
_IN_NAMES = {
    kind: re.compile(rf"(?<![a-z])(?:{words})")
    for kind, words in {
        MUTATION: r"mutations?|muts?(?![a-z])|maf(?![a-z])",
        COPY_NUMBER: r"(?:log2|linear)?cn[av](?![a-z])|copy.?number|gistic",
        FUSION: r"fusions?(?![a-z])|structural.?var|^(?:data_)?sv(?:\.|$)",
        "mirna": r"mi(?:cro)?.?rna",
        "methylation": r"methyl",
        "phosphoprotein": r"phospho",
        "protein": r"rppa|prote(?:in|om)",
        "expression": r"m?rna|expr|hiseq|rsem|[fr]pkm|tpm",
    }.items()
}
KNOWN = tuple(_IN_NAMES)


def type_in(name: str) -> str | None:
    """Return the data type that a word or a file's name stands for.

    >>> type_in("data_RNA_Seq_v2_expression_median.txt"), type_in("rppa"), type_in("table.csv")
    ('expression', 'protein', None)
    """
    return next((kind for kind, words in _IN_NAMES.items() if words.search(name.lower())), None)


def data_types_in(types: Mapping[str, str]) -> list[str]:
    """Return the types of some columns, but for clinical ones and those of a nameless matrix."""
    return [kind for kind in dict.fromkeys(types.values()) if kind not in (CLINICAL, UNNAMED)]


def usual_blocks(given: Any, types: Mapping[str, str]) -> Any:
    """Return ``blocks`` as it was set or else, for named data types, a block for each.

    >>> usual_blocks(None, {"AGE": "clinical", "TP53": "mutation"})
    {'clinical': ['AGE'], 'mutation': ['TP53']}
    """
    if given is not None or not data_types_in(types) or len(set(types.values())) < 2:
        return given
    blocks: dict[str, list[str]] = {}
    for name, kind in types.items():
        blocks.setdefault(kind, []).append(name)
    return blocks


def gene_of(column: str, kind: str) -> str:
    """Return a column's name in its file.

    >>> gene_of("TP53:cna", "cna"), gene_of("MYC:amplification", "cna")
    ('TP53', 'MYC')
    """
    name = column.removesuffix(f":{kind}")
    return name.rpartition(":")[0] if alteration_of(column, kind) else name


def alteration_of(column: str, kind: str) -> str | None:
    """Return "amplification" or "deletion", if a column of copy number is an indicator of that."""
    gene, _, last = column.removesuffix(f":{kind}").rpartition(":")
    return last if gene and last in (AMPLIFICATION, DELETION) else None


def told_apart(names: Mapping[str, Sequence[str]], clinical: Sequence[str]) -> dict[str, list[str]]:
    """Add its type to each name that occurs in two types. Clinical columns keep theirs.

    >>> told_apart({"expression": ["AR", "TP53"], "mutation": ["TP53"]}, ["AGE"])
    {'expression': ['AR', 'TP53:expression'], 'mutation': ['TP53:mutation']}
    """
    counts = Counter(name for columns in (clinical, *names.values()) for name in columns if name)
    return {
        kind: [f"{name}:{kind}" if counts[name] > 1 else name for name in columns]
        for kind, columns in names.items()
    }


def counterparts(kinds: Sequence[str], trained: Mapping[str, str]) -> dict[str, str]:
    """Return, for each type of new data, the type that it was in training, if it was any."""
    before = [kind for kind in dict.fromkeys(trained.values()) if kind != CLINICAL]
    pairs = {kind: kind for kind in kinds if kind in before}
    for kind in kinds:
        alike = [old for old in before if type_in(old) == type_in(kind) is not None]
        if kind not in pairs and len(alike) == 1 and alike[0] not in pairs.values():
            pairs[kind] = alike[0]
    if len(kinds) == len(before) == 1 and None in (type_in(kinds[0]), type_in(before[0])):
        pairs[kinds[0]] = before[0]
    return pairs


def as_in_training(
    names: Sequence[str], kind: str, old: str | None, trained: Mapping[str, str]
) -> list[str]:
    """Name a type's columns as training did, so that none passes for a gene of another type."""
    if old is None:
        return [name and f"{name}:{kind}" for name in names]
    return [name if trained.get(name) == old or not name else f"{name}:{old}" for name in names]
