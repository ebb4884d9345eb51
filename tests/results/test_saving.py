import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import torchpic
from tests import oracles
from torchpic.results import saving

FIXTURES = Path(__file__).parents[1] / "fixtures"
REFIT = oracles.FITS["pbc_refit"]


@pytest.fixture(scope="module")
def result(pbc_data):
    # SCAD does not shrink these six, so the fit is also R's unpenalised one.
    return torchpic.fit(*pbc_data, lam=0.0407)


def test_a_saved_model_is_whole_and_loads_with_weights_only(pbc_data, tmp_path):
    x = pbc_data[0]
    options = {"unpenalized": np.array([1]), "alpha": np.float32(0.1), "seed": np.int64(3)}
    fitted = torchpic.fit(*pbc_data, strata=x["sex"], refine=True, n_draws=99, **options)
    fitted.save(path := tmp_path / "new" / "model.pt")
    assert torch.load(path, weights_only=True)["version"] == saving.VERSION
    loaded = torchpic.load(path)
    assert loaded.summary() == fitted.summary()
    assert loaded.to_frame(all_features=True).equals(fitted.to_frame(all_features=True))
    assert torch.equal(*(m.predict_survival(x, 900, x["sex"]) for m in (loaded, fitted)))


@pytest.mark.parametrize("version", range(1, saving.VERSION + 1))
def test_every_format_version_still_opens(version, pbc_data):
    loaded = torchpic.load(FIXTURES / f"model_v{version}.pt")
    found = dict(zip(loaded.selected_names, loaded.coef[loaded.selected].tolist(), strict=True))
    assert found == pytest.approx(REFIT["coef"])
    survival = loaded.predict_survival(pbc_data[0][:1], 365).item()
    assert survival == pytest.approx(REFIT["survival"][0]["365"])
    assert "Guarantee: exact" in loaded.summary()


def test_a_failed_save_leaves_the_earlier_file(result, tmp_path, monkeypatch):
    result.save(path := tmp_path / "model.pt")
    before = path.read_bytes()

    def run_out_of_space(state, file):
        file.write(b"half")
        raise OSError("No space left")

    monkeypatch.setattr(torch, "save", run_out_of_space)
    with pytest.raises(OSError, match="No space"):
        result.save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_other_files_and_later_versions_are_refused(result, tmp_path):
    path = tmp_path / "model.pt"
    for state, message in [
        (result.state_dict() | {"version": 99}, "format version 99.*Upgrade"),
        ({"weights": torch.ones(1)}, "no torchpic model"),
        (tmp_path, "damaged or no torchpic model"),
    ]:
        torch.save(state, path)
        with pytest.raises(ValueError, match=message):
            torchpic.load(path)


def test_the_schema_holds_every_field_and_notes_keep_their_codes(pbc_data, tmp_path):
    saved = {key.attribute for key in saving._SCHEMA.values()}
    assert saved == {field.name for field in dataclasses.fields(torchpic.PICResult)}
    x, event, time = pbc_data
    with pytest.warns(torchpic.PICWarning):
        fitted = torchpic.fit(x.assign(flat=1), event, time, max_iter=2)
    fitted.save(tmp_path / "model.pt")
    for loaded in (torchpic.load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(fitted))):
        assert (loaded.reason.code, loaded.reason.fields["steps"]) == ("not_converged", 2)
        assert [(n.code, n.fields) for n in loaded.notes] == [
            ("constant_columns", {"columns": ["flat"]})
        ]


def test_objects_that_release_1_pickled_still_open(pbc_data):
    kept = pickle.loads((FIXTURES / "objects_v1.pickle").read_bytes())
    now = torchpic.fit(*pbc_data, n_draws=99)
    torch.testing.assert_close(
        kept["result"].predict_survival(pbc_data[0], 900),
        kept["survival"],
    )
    assert kept["result"].selected == kept["refit"].selection.selected
    assert kept["result"].summary().startswith(now.summary()[:50])
    assert kept["result"].state_dict()["version"] == saving.VERSION
    assert "Harrell" in kept["assessment"].summary()
    assert kept["penalty"].prox(torch.ones(1), 1.0).item() == pytest.approx(0.5)
    assert kept["encoder"].transform(pbc_data[0]).shape == pbc_data[0].shape


@pytest.mark.parametrize("version", range(1, saving.VERSION + 1))
def test_a_flipped_bit_is_refused_or_changes_nothing(version, tmp_path):
    whole = (FIXTURES / f"model_v{version}.pt").read_bytes()
    expected = saving.content_digest(torchpic.load(FIXTURES / f"model_v{version}.pt").state_dict())
    random, refused = np.random.default_rng(version), 0
    # The archive's own directory, at the end, has no checksum: each of its bytes gets a turn.
    places = [*random.integers(len(whole), size=200), *range(whole.index(b"PK\1\2"), len(whole))]
    for place in places:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << random.integers(8)
        (tmp_path / "model.pt").write_bytes(damaged)
        try:
            loaded = torchpic.load(tmp_path / "model.pt")
        except ValueError:
            refused += 1
        else:
            assert saving.content_digest(loaded.state_dict()) == expected
    assert refused > 200


def test_the_digest_finds_a_change_that_the_archive_does_not(result, tmp_path):
    result.save(path := tmp_path / "model.pt")
    state = torch.load(path, weights_only=True)
    state["fields"]["used_coef_std"].neg_()
    torch.save(state, path)
    with pytest.raises(ValueError, match="contents have changed"):
        torchpic.load(path)
