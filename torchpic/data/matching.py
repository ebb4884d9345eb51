"""Matching ids that two files spell differently."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchpic.data.cells import NARROW, Positions, Texts, level_key, mapped
from torchpic.data.guards.ids import tcga_parts

BY_BARCODE = "the part that their TCGA barcodes share"

_PUNCTUATION = re.compile(r"[\W_]")
_R_PREFIX = re.compile(r"^x(?=[\d.])")


def _as_r_writes(text: str) -> str:
    return _R_PREFIX.sub("", _PUNCTUATION.sub(".", text.casefold()))


_LOOSER: dict[str, Callable[[str], str]] = {
    "ignoring letter case": str.casefold,
    "ignoring leading zeros and a trailing '.0'": level_key,
    "ignoring punctuation ('-' against '.') and the 'X' that R puts before a digit": _as_r_writes,
}


def _skeletons(texts: Collection[str]) -> set[str]:
    """Return the part of each text that loose matching keeps, to rule out such matches quickly."""
    joined = "\n".join(texts).translate(NARROW).casefold()
    return set(re.sub(r"[^\w\n]|[_x0]", "", joined).split("\n")) if texts else set()


class Match(NamedTuple):
    """For each id, the position of its first match or -1, and how many needed each loosening."""

    positions: Positions
    loosened: dict[str, int]

    @property
    def matched(self) -> int:
        """The number of ids that were matched."""
        return int((self.positions >= 0).sum())

    def take(self, texts: Texts) -> Texts:
        """Return, for each id, the text in the row of its match, or an empty one."""
        return np.append(texts, "")[self.positions]


def match_ids(ids: Iterable[str], known: Iterable[str]) -> Match:
    """Find ids among those known. A loose match counts only if it is the only one either way."""
    ids = list(ids)
    first: dict[str, int] = {}
    for position, text in enumerate(known):
        first.setdefault(text, position)
    first.pop("", None)
    distinct = set(ids) - {""}
    found = {text: first[text] for text in distinct if text in first}
    loosened: dict[str, int] = {}
    could_match = not _skeletons(distinct - found.keys()).isdisjoint(_skeletons(first))
    for how, key in _LOOSER.items() if could_match else ():
        taken = set(found.values())
        if len(found) == len(distinct) or len(taken) == len(first):
            break
        ours, theirs = {text: key(text) for text in distinct}, {text: key(text) for text in first}
        counts = Counter(ours.values()) | Counter(theirs.values())
        free = {theirs[text]: position for text, position in first.items() if position not in taken}
        more = {
            text: free[loose]
            for text, loose in ours.items()
            if text not in found and loose in free and counts[loose] == 1
        }
        if more:
            found |= more
            loosened[how] = len(more)
    return Match(np.array([found.get(text, -1) for text in ids], dtype=np.intp), loosened)


def match_samples(samples: Texts, subjects: Texts) -> Match:
    """Match ids, and those that are left by their TCGA barcodes, at whatever depth each stops.

    A barcode takes the longest that it starts with, or else the first in order that starts with
    it, which is a tumour before normal tissue and vial A before vial B. Failing those, it takes
    another vial or aliquot of its sample, if nothing else has.
    """
    positions, loosened = match_ids(samples, subjects)
    left = {at: parts for at in np.flatnonzero(positions < 0) if (parts := tcga_parts(samples[at]))}
    if not left:
        return Match(positions, loosened)
    whole: dict[tuple[str, ...], int] = {}
    begun: dict[tuple[str, ...], int] = {}
    for parts, position in sorted((tcga_parts(text), at) for at, text in enumerate(subjects)):
        whole.setdefault(parts, position)
        for depth in range(1, len(parts)):
            begun.setdefault(parts[:depth], position)
    for at, parts in left.items():
        starts = (parts[:depth] for depth in range(len(parts), 0, -1))
        positions[at] = next((whole[s] for s in starts if s in whole), begun.get(parts, -1))
    taken = {tcga_parts(subjects[at])[:2] for at in positions[positions >= 0]}
    for at, parts in left.items():
        if positions[at] < 0 and parts[:2] not in taken:
            positions[at] = begun.get(parts[:2], -1)
    count = int((positions[[*left]] >= 0).sum())
    return Match(positions, loosened | ({BY_BARCODE: count} if count else {}))


def merged_depths(ids: Texts, *, by_sample: bool) -> Texts:
    """Replace each TCGA barcode by the first of those that start with it.

    Args:
        by_sample: Whether the vials and aliquots of a sample all take the first one's barcode too.

    >>> ids = np.array(["TCGA-AB-0001", "TCGA-AB-0001-06", "TCGA-AB-0001-01"], dtype=object)
    >>> merged_depths(ids, by_sample=False).tolist()
    ['TCGA-AB-0001-01', 'TCGA-AB-0001-06', 'TCGA-AB-0001-01']
    """
    ordered = sorted((parts, text) for text in set(ids) if (parts := tcga_parts(text)))
    merged = {text: text for _, text in ordered}
    for (parts, text), (following, other) in reversed([*pairwise(ordered)]):
        if following[: len(parts)] == parts:
            merged[text] = merged[other]
    first: dict[tuple[str, ...], str] = {}
    for _, text in ordered if by_sample else ():
        merged[text] = first.setdefault(tcga_parts(merged[text])[:2], merged[text])
    return mapped(lambda text: merged.get(text, text), ids)
