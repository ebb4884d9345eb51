"""No pattern cuts a stage that is written in one word with its system."""

import pytest

from torchpic.data.patterns import choose


@pytest.mark.parametrize("system", ["FIGO", "figo", "AJCC", "Masaoka", "WHO_"])
def test_a_stage_is_not_cut(system):
    cells = [system + stage for stage in ("IA", "I", "IIIC", "IVB", "IIE")]
    choice = choose(f"{system}I*", cells)
    assert (choice.sure, choice.other_stage) == ({*cells[:2]}, {*cells[2:]})


@pytest.mark.parametrize("word", ["PELV*IC", "PELV*IS", "CERVI*X", "INVASI*VE", "Gingi*va"])
def test_a_word_has_no_stage(word):
    cell = word.replace("*", "")
    assert choose(word.partition("*")[0] + "*", [cell]).sure == {cell}
