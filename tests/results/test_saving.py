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


def test_a_file_holds_every_field_and_notes_keep_their_codes(pbc_data, tmp_path):
    x, event, time = pbc_data
    with pytest.warns(torchpic.PICWarning):
        fitted = torchpic.fit(x.assign(flat=1), event, time, max_iter=2)
    saved = fitted.state_dict()["fields"].keys()
    assert saved == {field.name for field in dataclasses.fields(torchpic.PICResult)}
    fitted.save(tmp_path / "model.pt")
    for loaded in (torchpic.load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(fitted))):
        assert (loaded.reason.code, loaded.reason.fields["steps"]) == ("not_converged", 2)
        assert [(n.code, n.fields) for n in loaded.notes] == [
            ("constant_columns", {"columns": ["flat"]})
        ]


def as_format_2(result, **options):
    """Return a result's state as release 2 wrote it: without the fields that came later."""
    state = result.state_dict()
    later = ("leaks", "runaway", "held_finite", "backbone_rows", "with_trained_head", "gate_null")
    fields = {name: value for name, value in state["fields"].items() if name not in later}
    fields["terms"], fields["predictor"] = fields.pop("model_terms"), fields.pop("mixture")
    return state | {"version": 2, "fields": fields | {"options": fields["options"] | options}}


@pytest.mark.parametrize(("null", "covariates"), [("permutation", None), ("multiplier", ["sex"])])
def test_a_model_under_release_1s_rule_names_the_null_that_it_drew(null, covariates, pbc_data):
    fitted = torchpic.fit(*pbc_data, null=null, unpenalized=covariates, n_draws=99)
    loaded = torchpic.PICResult.from_state_dict(as_format_2(fitted, null="release1"))
    assert loaded.guarantee_text == fitted.guarantee_text
    assert "gate" not in loaded.summary().lower()
    assert torchpic.fit(*pbc_data, **loaded.options).lam == fitted.lam


def test_a_model_of_format_1_claims_no_gate_and_can_be_refitted_and_reported(pbc_data, tmp_path):
    loaded = torchpic.load(FIXTURES / "model_v1.pt")
    assert loaded.options["null"] == "permutation"
    assert "gate" not in loaded.summary().lower()
    again = torchpic.fit(*pbc_data, **loaded.options)
    assert (again.selected, again.lam) == (loaded.selected, pytest.approx(loaded.lam, rel=1e-5))
    assert torchpic.refit(loaded, *pbc_data).coef.tolist() == pytest.approx(
        [*REFIT["coef"].values()]
    )
    torchpic.report.write_report(tmp_path / "report.html", loaded, *pbc_data)
    assert "5-fold cross-validation" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_facts_that_format_2_kept_in_notes_become_fields(pbc_data):
    x, event, time = pbc_data
    lucky = (~event & (np.arange(len(x)) < 40)).astype(float)
    with pytest.warns(torchpic.PICWarning):
        fitted = torchpic.fit(x.assign(t=time, a=lucky), event, time, unpenalized=["a"], lam=9)
    loaded = torchpic.PICResult.from_state_dict(as_format_2(fitted))
    for result in (fitted, loaded):
        assert (result.leaks, result.held_finite, result.backbone_rows) == (("t",), ("a",), None)
    with pytest.warns(torchpic.PICWarning):
        fitted = torchpic.fit(x[["age"]].assign(t=time), event, time, lam=0, check_data=False)
    assert "t" in fitted.runaway
    assert torchpic.PICResult.from_state_dict(as_format_2(fitted)).runaway == fitted.runaway
    trained = torchpic.load(FIXTURES.parent / "released/release_2/runs/backbone/model.pt")
    assert (trained.backbone_rows, trained.with_trained_head) == (150 - trained.n, True)
    assert not trained.has_fixed_backbone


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
