"""Curves, interactions, gene sets and data types, each against an obvious construction."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import torchpic
from tests import oracles
from torchpic.fitting import expansion, memory, terms

FEW = {"n_draws": 199}


def residual(values, *others):
    others = np.column_stack([np.ones(len(values)), *others])
    return values - others @ np.linalg.lstsq(others, values, rcond=None)[0]


def test_a_curve_and_its_line_are_a_natural_spline(outcomes_of):
    x = np.random.default_rng(0).lognormal(0, 0.5, size=(201, 1))
    given = outcomes_of(2 * np.abs(x[:, 0] - 1.2))
    result = torchpic.fit(x, *given, smooth=True, lam=0)
    line, curve = result.terms
    knots = np.quantile(x, [0.05, 0.275, 0.5, 0.725, 0.95], method="inverted_cdf")
    assert result.selected_terms == ["x0", "x0 (curve)"]
    np.testing.assert_allclose(curve.knots, knots)

    def natural(values):
        spline, inside = CubicSpline(knots, np.eye(5), bc_type="natural"), values.clip(*knots[::4])
        return (spline(inside) + spline(inside, 1) * (values - inside)[..., None])[:, 0, 1:]

    by_hand, new = torchpic.fit(natural(x), *given, lam=0), np.linspace(-0.5, 4, 40)[:, None]
    expected = by_hand.vouch_for("*").predict(natural(new))
    np.testing.assert_allclose(result.predict(new), expected, atol=1e-6)
    slope = np.polyfit(x[:, 0], result.predict(x), 1)[0]
    assert result.coef.item() == pytest.approx(slope) == line.size / x.std()


def test_only_columns_with_enough_values_get_a_curve(outcomes_of):
    random = np.random.default_rng(1)
    counts = random.poisson(8, 150) * (random.random(150) < 0.3)
    x = pd.DataFrame({"grade": random.integers(9, size=150), "nodes": counts, "same": 1.0})
    given = x, *outcomes_of(np.zeros(150))
    for smooth, noted in [(True, []), (["grade", "nodes"], [["grade"]])]:
        result = torchpic.fit(*given, smooth=smooth, **FEW)
        table = result.term_table(all_terms=True).set_index("term")
        assert table["df"].to_dict() == {"grade": 1, "nodes": 1, "same": 1, "nodes (curve)": 3}
        assert [n.fields["columns"] for n in result.notes if n.code == "no_curve"] == noted


def test_a_pair_is_the_part_of_a_product_that_its_features_leave(outcomes_of):
    x = np.random.default_rng(2).lognormal(0, 0.4, size=(120, 4))
    event, time = outcomes_of(x[:, 0] * x[:, 2] - 1)
    table = torchpic.fit(x, event, time, interactions=True, **FEW).term_table(all_terms=True)
    pairs = [(a, b) for a in range(4) for b in range(a + 1, 4)]
    products = np.column_stack([residual(x[:, a] * x[:, b], x[:, [a, b]]) for a, b in pairs])
    _, gradient = oracles.root_loss_and_gradient(np.zeros(6), products, event, time)
    assert table["term"].tolist()[4:] == [f"x{a} × x{b}" for a, b in pairs]
    np.testing.assert_allclose((table["score"] * table["weight"])[4:], abs(gradient), rtol=1e-5)

    result = torchpic.fit(x[:, :3], event, time, interactions=[(2, 0)], lam=0)
    full = np.column_stack([x[:, :3], x[:, 0] * x[:, 2]])
    by_hand = torchpic.fit(full, event, time, lam=0)
    np.testing.assert_allclose(result.predict(x[:, :3]), by_hand.predict(full), atol=1e-6)
    assert np.sign(result.terms[-1].size) == by_hand.coef[3].sign()


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (["c", "a", 1], ["a × b", "a × c", "b × c"]),
        ([("c", "a"), ["a", "c"]], ["c × a"]),
        ([("b", "*")], ["b × a", "b × c", "b × stage"]),
        ([("stage=II", "a")], ["stage × a"]),
    ],
)
def test_the_ways_to_name_pairs(outcomes_of, given, expected):
    random = np.random.default_rng(3)
    x = pd.DataFrame(random.normal(size=(60, 3)), columns=[*"abc"])
    x[["stage=II", "stage=III"]] = np.eye(3)[random.integers(3, size=60), 1:]
    result = torchpic.fit(x, *outcomes_of(np.zeros(60)), groups=True, interactions=given, lam=1)
    table = result.term_table(all_terms=True)
    assert table["term"].tolist() == ["a", "b", "c", "stage", *expected]
    assert table["df"].tolist() == [1 + ("stage" in name) for name in table["term"]]


def test_mutations_that_never_meet_have_no_interaction(outcomes_of):
    x = np.eye(4)[np.random.default_rng(4).integers(4, size=100), :3]
    result = torchpic.fit(x, *outcomes_of(2 * x[:, 0]), interactions=True, **FEW)
    assert result.term_table(all_terms=True)["term"].tolist() == ["x0", "x1", "x2"]


def test_a_trial_tells_a_predictive_marker_from_a_prognostic_one(outcomes_of):
    random = np.random.default_rng(5)
    x = pd.DataFrame(random.normal(size=(400, 8))).add_prefix("g")
    x["treated"] = random.random(400) < 0.7
    log_hz = x["g0"] + x["treated"] * (x["g1"] * 1.2 - 0.7) - 0.84 * x["g1"]
    pairs = {"unpenalized": ["treated"], "interactions": [("treated", "*")]}
    result = torchpic.fit(x, *outcomes_of(log_hz), **pairs, **FEW)
    assert result.selected_terms == ["g0", "treated × g1"]
    assert (result.selected_names, result.used) == (["g0", "g1"], [0, 1, 8])
    # One more covariate does not make a blanket search of the question.
    pairs["unpenalized"].append("g7")
    adjusted = torchpic.fit(x, *outcomes_of(log_hz), **pairs, **FEW)
    assert [one.share for one in adjusted.candidates.families] == pytest.approx([2 / 3, 1 / 3])


def test_streamed_terms_give_what_held_ones_do(table, monkeypatch):
    frame, event, time = table
    x = torchpic.data.Encoder.fit(frame).transform(frame)
    options = {"groups": True, "smooth": True, "interactions": True, "predictor": True, **FEW}
    options["gene_sets"] = {"a": ["age", "bili", "dose", "noise"], "b": ["age", "noise"]}
    held = torchpic.fit(x, event, time, **options)
    monkeypatch.setattr(memory, "HELD_AT_MOST", 0)
    monkeypatch.setattr(terms, "_COPIED_AT_MOST", 0)
    monkeypatch.setattr(expansion, "_CELLS_AT_ONCE", 2000)
    streamed = torchpic.fit(x, event, time, **options)
    assert streamed.selected_terms == held.selected_terms == ["stage", "age (curve)", "bili × dose"]
    np.testing.assert_allclose(streamed.predictor.predict(x), held.predictor.predict(x), atol=1e-4)
    np.testing.assert_allclose(streamed.scores, held.scores, rtol=1e-4)


def test_episodes_change_no_term(table):
    frame, event, time = table
    x, options = frame[["age", "bili", "dose"]], {"smooth": True, "interactions": True, "lam": 0}
    whole = torchpic.fit(x, event, time, **options)
    cut = np.arange(100)
    # In this order no episode follows its predecessor, and a tiny change keeps them unjoined.
    rows = np.concatenate([cut, np.arange(len(x))])
    entry = np.concatenate([cut * 0, time[cut] / 3, time[100:] * 0])
    ends = np.concatenate([time[cut] / 3, time])
    parts = x.iloc[rows].to_numpy() + 1e-11 * (np.arange(len(rows)) < 100)[:, None]
    ended = np.concatenate([cut < 0, event])
    split = torchpic.fit(parts, ended, ends, entry=entry, subject=rows, **options)
    np.testing.assert_allclose(split.predict(x.to_numpy()), whole.predict(x), atol=1e-5)
    np.testing.assert_allclose(*([t.size for t in r.terms] for r in (split, whole)), atol=1e-5)


def test_a_set_finds_weak_genes_that_no_single_one_shows(outcomes_of):
    random = np.random.default_rng(6)
    x = pd.DataFrame(random.normal(size=(150, 200))).add_prefix("G")
    given = x, *outcomes_of(0.13 * x.iloc[:, :30].sum(axis=1))
    sets = {f"S{at}": list(x.columns[at : at + 30]) for at in range(0, 180, 20)}
    sets |= {"S0": [*sets["S0"], "ABSENT"], "LONE": ["G1", "ABSENT"], "G7": ["G198", "G199"]}
    result = torchpic.fit(*given, gene_sets=sets, **FEW)
    assert torchpic.fit(*given, **FEW).selected == []
    assert (result.selected_terms, result.selected) == (["S0"], list(range(30)))
    table = result.term_table(all_terms=True).set_index("term")
    assert table.loc["S0", ["df", "genes_found", "genes_listed"]].tolist() == [3, 30, 31]
    assert table.loc["G7 (set)", ["df", "genes_found"]].tolist() == [2, 2]
    assert [n.fields["left_out"] for n in result.notes if n.code == "genes_found"] == [["LONE"]]
    assert "30 of its 31 genes were found; carried by" in result.summary()

    z = oracles.standardised(x.iloc[:, :30])
    leading = np.linalg.svd(residual(z, z.mean(axis=1)), full_matrices=False)[0][:, :2]
    log_hz = result.predict(x).numpy()
    np.testing.assert_allclose(residual(log_hz, z.mean(axis=1), leading), 0, atol=1e-9)
    genes = result.gene_table()
    np.testing.assert_allclose(z[:, genes["gene"].str[1:].astype(int)] @ genes["coef_std"], log_hz)
    carried = genes["share"][genes["carries"]]
    assert carried.sum() >= 0.8 > carried[:-1].sum()


def test_a_gene_is_found_by_id_and_in_each_data_type(outcomes_of):
    values, given = np.random.default_rng(7).normal(size=(50, 4)), outcomes_of(np.zeros(50))
    for names, genes, counts in [
        (["7157", "1", "672", "3"], [7157, 672, 2], [2, 2, 3]),
        (["TP53:rna", "TP53:mut", "MYC", "KRAS"], ["TP53", "MYC", "ALB"], [3, 2, 3]),
        (None, [0, 1, 3], [3, 3, 3]),
    ]:
        options = {"feature_names": names, "gene_sets": {"s": genes}, "lam": 1}
        table = torchpic.fit(values, *given, **options).term_table(all_terms=True)
        assert table[["df", "genes_found", "genes_listed"]].iloc[-1].tolist() == counts


def test_rare_mutations_do_not_raise_a_protein_s_bar(outcomes_of):
    random = np.random.default_rng(8)
    x = np.hstack([random.normal(size=(150, 20)), random.random((150, 400)) < 0.015])
    event, time = outcomes_of(np.zeros(150))
    given, blocks = (x, event | True, time), ["protein"] * 20 + ["mutation"] * 400
    result, together = torchpic.fit(*given, blocks=blocks), torchpic.fit(*given)
    bars = result.lam * result.term_table(all_terms=True)["weight"]
    for own in (slice(0, 20), slice(20, None)):
        alone = torchpic.lambda_pdb(x[:, own], *given[1:], alpha=0.025)
        assert bars[own].min() == pytest.approx(alone, rel=0.1)
    assert bars[0] < 0.75 * together.lam
    np.testing.assert_allclose(result.associations()["z"], together.associations()["z"], atol=1e-5)


def test_each_data_type_has_its_own_variance_in_the_predictor(outcomes_of):
    random = np.random.default_rng(9)
    x = random.normal(size=(2150, 420))
    log_hz = x[:, :20] @ random.choice([-0.2, 0.2], 20)
    given, fits = (x[:150], *outcomes_of(log_hz[:150])), []
    for blocks in (None, {"protein": range(20)}):
        model = torchpic.fit(*given, blocks=blocks, predictor=True, **FEW).predictor
        fits.append(np.corrcoef(model.predict(x[150:]), log_hz[150:])[0, 1])
        np.testing.assert_allclose(
            model.predict(x[:150]).max(), model._linear.score_quantiles[-1], 1e-4
        )
    assert fits[1] > fits[0] + 0.2
