"""Which rows of a MAF or of a list of fusions count: by class, by status and by a caller's tags."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence

import numpy as np
import pandas as pd

from torchpic.data.cells import Mask, Texts
from torchpic.data.io import maf
from torchpic.data.io.maf import Changes, word_key
from torchpic.data.notes import Notes
from torchpic.messages import InputError, counted, listed, nearest_hint, option
from torchpic.options.checks import bad_option

# The patterns are for words in lower case, with letters and digits only.
# The classes of the MAF specification, of Oncotator and of VEP.
_NON_SILENT = re.compile(
    r"(?:missense|nonsense|nonstop)(?:mutation)?|(?:frameshift|inframe)(?:del|ins)?|splicesite\w*"
    r"|translationstartsite|startcodon\w+|stopcodon\w+|denovostart\w*|indel"
    r"|(?:missense|frameshift|spliceacceptor|splicedonor|proteinaltering)variant|stopgained"
    r"|(?:start|stop)lost|inframe(?:insertion|deletion)|transcriptablation"
)
_SILENT = re.compile(
    r"silent|igr|[35](?:utr|flank)|(?:linc)?rna|noncoding\w+|(?:synonymous|intron|spliceregion"
    r"|[35]primeutr|(?:up|down)streamgene|intergenic|stopretained)(?:variant)?"
)
_SILENT_BUT_IN_CBIOPORTAL = ("spliceregion", "lincrna")
_OTHER_CLASSES = ("fusion", "targetedregion", "exon", "unknown", "na", "")
_MANY_UNKNOWN = 0.05
_PROMOTER, _TERT_ID = "TERT_promoter", "7015"
_WORDS = {"default", "all", "nonsilent", word_key(_PROMOTER), "germline", "tagged"}

# The values of each column for which no source counts a call.
_WITHDRAWN = {maf.STATUS: r"(?:none|loh|wildtype|uncalled)\w*", maf.VALIDATION: "redacted|wildtype"}
# MuSE ranks its calls in tiers. TCGA's MC3 tags every call of a sample whose DNA was amplified or
# that was sequenced again, and nearly all leukaemias would have no mutation without these.
_PASSES = re.compile(
    r"|na|null|pass(?:ed)?|keep|tier[1-4]|wga|nativewgamix|nonpreferredpair|gapfiller"
)
# The GDC always masks the first, and the second unless the call was validated or MC3 has it too.
_GDC_BAD = "gapfiller|contest|multiallelic|nonselectedaliquot|bcrduplicate|badseq"
_GDC_DOUBTFUL = "ndp|nonexonic|bitgt|gdcpon"


def counted_mutations(changes: Changes, wanted: Sequence[str] | None, notes: Notes) -> Mask:
    """Flag the rows that ``mutation_classes`` asks for; by default, those their source counts."""
    classes, tags = changes.columns[maf.CLASS], _doubts(changes)
    counts, keys = Counter(classes.tolist()), {*map(word_key, wanted or ["default"])}
    _check_names(wanted or (), [*counts, *tags], changes.source)
    declared = (changes.meta or {}).get("variant_classification_filter")

    def is_wanted(name: str) -> bool:
        terms = _terms(name)
        if keys & {"all", *terms, *(re.sub("(?:mutation|variant)$", "", term) for term in terms)}:
            return True
        if "default" in keys and declared is not None:
            return word_key(name) not in {"rna", *_terms(declared)} - {""}
        if "default" in keys and changes.meta is not None:
            is_silent = all(map(_SILENT.fullmatch, terms))
            return not is_silent or word_key(name) in _SILENT_BUT_IN_CBIOPORTAL
        return bool(keys & {"default", "nonsilent"}) and any(map(_NON_SILENT.fullmatch, terms))

    taken = [name for name in counts if is_wanted(name)]
    is_of_class, is_promoter = _is_among(classes, taken), _is_promoter(changes)
    if wanted is None and declared is None:
        _check_known(counts, changes.source, has_promoters=bool(is_promoter.any()))
    if word_key(_PROMOTER) in keys or ("default" in keys and declared is None):
        is_of_class |= is_promoter
    marks = {tag: rows for tag, rows in tags.items() if not keys & {"tagged", word_key(tag)}}
    for column, values in _WITHDRAWN.items():
        marks |= _marked(changes, column, re.compile(values).fullmatch)
    is_counted = _without_marked(changes, is_of_class, marks, notes)
    lost = Counter(np.where(is_promoter, _PROMOTER, classes)[~is_of_class].tolist())
    others, promoters = [name for name, _ in lost.most_common()], (is_promoter & is_counted).sum()
    message = (
        f"Counted {is_counted.sum():,} of {counted(len(classes), 'mutation')} in {changes.source}"
        + f", {promoters:,} of them in TERT's promoter" * bool(promoters)
        + f", and left out {listed(others, 12)}" * bool(others)
        + f" (see {option('data.mutation_classes')})."
    )
    notes.add("mutation_classes", message, counted=taken, left_out=others)
    return is_counted


def counted_fusions(changes: Changes, notes: Notes) -> Mask:
    """Flag the rows of a list of structural variants that count."""
    message = f"The genes at both ends of a structural variant in {changes.source} count as fused."
    notes.add("fusions", message)
    return _without_marked(changes, np.ones(len(changes.genes), bool), _doubts(changes), notes)


def _terms(cell: str) -> list[str]:
    """VEP lists all the effects of a change, and a caller all its filters."""
    return [*map(word_key, _parts(cell))]


def _parts(cell: str) -> list[str]:
    return [part.strip() for part in re.split("[;,&|]", cell)]


def _is_among(texts: Texts, chosen: Collection[str]) -> Mask:
    return np.array(pd.Index(texts, dtype=object).isin(chosen))


def _is_promoter(changes: Changes) -> Mask:
    is_promoter = _is_among(changes.genes, ["TERT"])
    is_promoter |= _is_among(changes.columns[maf.ENTREZ], [_TERT_ID])
    effects = map(_terms, changes.columns[maf.CLASS][is_promoter])
    is_promoter[is_promoter] = [terms[0] in ("5flank", "upstreamgenevariant") for terms in effects]
    return is_promoter


def _marked(changes: Changes, column: str, is_bad: Callable[[str], object]) -> dict[str, Mask]:
    """Return the rows that have each bad value of a column, if the file has that column."""
    if column not in changes.columns:
        return {}
    codes, cells = pd.factorize(changes.columns[column])
    parts = [*map(_parts, cells)]
    bad = sorted({part for found in parts for part in found if is_bad(word_key(part))})
    return {value: np.array([value in found for found in parts])[codes] for value in bad}


def _doubts(changes: Changes) -> dict[str, Mask]:
    """Return the rows with each tag of an artefact or of the germline. cBioPortal loads them."""
    if changes.meta is not None:
        return {}

    def has(column: str, word: str) -> Mask:
        marks = _marked(changes, column, word.__eq__).values()
        return np.asarray(np.any([np.zeros(len(changes.genes), dtype=bool), *marks], axis=0))

    failed = _marked(changes, maf.FILTER, lambda key: not _PASSES.fullmatch(key))
    doubts = [
        *_marked(changes, maf.STATUS, "germline".__eq__).items(),
        *_marked(changes, maf.VALIDATION, "invalid".__eq__).items(),
    ]
    # The GDC keeps what a panel of normals flags, and any call that was validated.
    if maf.GDC_FILTER in changes.columns:
        failed.pop("panel_of_normals", None)
        failed = {tag: rows & ~has(maf.GDC_VALIDATION, "valid") for tag, rows in failed.items()}
    # Only its protected files have this column. The open ones are masked already.
    if maf.GDC_SOMATIC in changes.columns:
        is_spared = has(maf.GDC_SOMATIC, "true") | has(maf.IN_MC3, "true")
        doubts += _marked(changes, maf.GDC_FILTER, re.compile(_GDC_BAD).fullmatch).items()
        doubtful = _marked(changes, maf.GDC_FILTER, re.compile(_GDC_DOUBTFUL).fullmatch)
        doubts += [(tag, rows & ~is_spared) for tag, rows in doubtful.items()]
    for tag, rows in doubts:
        failed[tag] = failed.get(tag, np.False_) | rows
    return failed


def _without_marked(
    changes: Changes, is_counted: Mask, marks: dict[str, Mask], notes: Notes
) -> Mask:
    """Leave out the rows that have no gene or have one of these marks."""
    is_counted = is_counted & named_rows(changes, notes)
    sizes = +Counter({mark: int((rows & is_counted).sum()) for mark, rows in marks.items()})
    if not sizes:
        return is_counted
    is_marked: Mask = is_counted & np.any([*marks.values()], axis=0)
    found = ", ".join(f"{mark!r} ({size:,})" for mark, size in sizes.most_common(8))
    message = (
        f"Left out {counted(int(is_marked.sum()), 'call')} of {changes.source} by a status or a "
        f"tag in {maf.FILTER}: {found}."
    )
    if maf.CLASS in changes.columns and changes.meta is None:
        setting = option("data.mutation_classes", ["default", "tagged"])
        message += f" To count germline and filtered calls, set {setting}."
    notes.add("rejected_calls", message, count=int(is_marked.sum()), tags=[*sizes])
    return is_counted & ~is_marked


def named_rows(changes: Changes, notes: Notes) -> Mask:
    """Flag the rows that name a gene."""
    is_named = np.asarray(changes.genes != "", dtype=bool)
    if count := int((~is_named).sum()):
        message = f"Left out {counted(count, 'row')} of {changes.source} with no gene."
        notes.add("nameless_features", message, count=count)
    return is_named


def _check_names(wanted: Sequence[str], present: Sequence[str], source: str) -> None:
    known = {term for name in present for term in _terms(name)} | _WORDS
    for name in wanted:
        key = word_key(name)
        if not (key in known or _NON_SILENT.fullmatch(key) or _SILENT.fullmatch(key)):
            why = f", but {source} has {listed(sorted(present), 20)}."
            raise bad_option("data.mutation_classes", name, why + nearest_hint(name, present))


def _check_known(counts: Counter[str], source: str, *, has_promoters: bool) -> None:
    """Refuse a file of which many rows have classes that neither portal uses."""

    def is_known(term: str) -> bool:
        return bool(
            _NON_SILENT.fullmatch(term) or _SILENT.fullmatch(term) or term in _OTHER_CLASSES
        )

    unknown = [name for name in counts if not any(map(is_known, _terms(name)))]
    if sum(counts[name] for name in unknown) > _MANY_UNKNOWN * counts.total():
        classes = ["non_silent", *[_PROMOTER] * has_promoters, *unknown]
        message = (
            f"{source} has the classes {listed(unknown, 12)}, which may change the protein or not. "
            f"To count them, set {option('data.mutation_classes', classes)}; leave out any that "
            "should not count."
        )
        raise InputError("mutation_classes", message, unknown=unknown)
