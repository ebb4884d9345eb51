import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm

import torchpic
from torchpic.data import Encoder, Preparation, scales
from torchpic.messages import InputError, PICWarning

GENES = [f"g{at}" for at in range(30)]
MUTATIONS = ["TP53", "KRAS", "RARE"]
TYPES = (
    {"age": "clinical", "stage": "clinical"}
    | dict.fromkeys(GENES, "expression")
    | dict.fromkeys(["p0", "p1"], "protein")
    | dict.fromkeys(MUTATIONS, "mutation")
)


def cohort(n=120, seed=0):
    random = np.random.default_rng(seed)
    means = np.geomspace(0.5, 5000, 30) * random.lognormal(0, 0.4, (n, 1))
    counts = random.poisson(means * random.lognormal(0, np.linspace(0.3, 1.2, 30), (n, 30)))
    columns = {"age": random.normal(60, 9, n), "stage": random.choice(["I", "II", "III"], n)}
    columns |= dict(zip(GENES, counts.T.astype(float), strict=True))
    columns |= {"p0": random.normal(size=n), "p1": random.normal(size=n)}
    for name, carriers in zip(MUTATIONS, (n // 3, 5, 4), strict=True):
        columns[name] = (random.permutation(n) < carriers).astype(float)
    return pd.DataFrame(columns)


def log_cpm(counts):
    return np.log2(counts.div(counts.sum(axis=1), axis=0) * 1e6 + 1)


def normal_scores(frame):
    return norm.ppf((frame.rank() - 0.5) / frame.count())


def fitted(frame, types=TYPES, **options):
    encoder = Encoder.fit(frame, Preparation(**options), types)
    return Encoder.from_state_dict(encoder.state_dict())


@pytest.mark.parametrize(
    ("transform", "expected"),
    [
        ("log", lambda counts: np.log2(counts + 1)),
        ("log_cpm", log_cpm),
        ({"expression": "rank_normal"}, normal_scores),
        ({"g*": ["log_cpm", "rank_normal"]}, lambda counts: normal_scores(log_cpm(counts))),
    ],
)
def test_a_transform_equals_pandas_and_leaves_other_types_alone(transform, expected):
    frame = cohort()
    before = frame.copy()
    x = fitted(frame, transform=transform).transform(frame)
    np.testing.assert_allclose(x[GENES], expected(frame[GENES]), atol=1e-6)
    pd.testing.assert_frame_equal(x[["age", "p0", "TP53"]], frame[["age", "p0", "TP53"]])
    pd.testing.assert_frame_equal(frame, before)


def test_new_values_are_ranked_among_the_training_values():
    old = pd.DataFrame({"a": [1.0, 2, 2, 4, np.nan], "b": np.nan})
    encoder = fitted(old, None, transform={"*": "rank_normal"})
    x = encoder.transform(pd.DataFrame({"a": [-5, 2, 3, 99, np.nan], "b": 1.0}))
    top = norm.ppf(3.5 / 4)
    np.testing.assert_allclose(x["a"], [-top, 0, top / 2, top, 0], atol=1e-6)
    assert (x["b"] == 0).all()


def test_thinned_ranks_stay_within_a_step_of_the_exact_scores(monkeypatch):
    monkeypatch.setattr(scales, "_MOST_KNOTS", 0)
    frame = cohort(1000)[GENES]
    encoder = fitted(frame, None, transform="rank_normal")
    assert encoder.state_dict()["steps"]["scales"]["knots"].shape == (30, 65)
    errors = np.abs(encoder.transform(frame) - normal_scores(frame)).to_numpy()
    assert errors.max() < 0.15
    assert errors.mean() < 0.015


def test_filters_keep_what_pandas_keeps():
    frame = cohort()
    frame.loc[:39, ["p0", "p1"]] = np.nan  # These subjects lack the type, which is not counted.
    frame.loc[40:59, "p1"] = frame.loc[:29, "stage"] = np.nan
    encoder = fitted(frame, transform="log", top_variance=7, max_missing=0.2)
    largest = np.log2(frame[GENES] + 1).var().nlargest(7).index
    assert encoder.names == ["age", *(g for g in GENES if g in largest), "p0", "TP53", "KRAS"]
    encoder = fitted(frame, transform="log", min_variance={"expression": 1.5}, min_carriers=6)
    varied = [gene for gene in GENES if np.log2(frame[gene] + 1).var() >= 1.5]
    assert encoder.names == ["age", "stage=II", "stage=III", *varied, "p0", "p1", "TP53"]
    with pytest.raises(InputError, match="min_carriers left out 'KRAS'"):
        encoder.expand(["KRAS"])


def test_counts_per_million_count_the_genes_that_were_filtered_out():
    old, new = cohort(), cohort(seed=1)
    encoder = fitted(old, transform="log_cpm", top_variance={"expression": 3})
    gene = next(name for name in encoder.names if name in GENES)
    assert sorted(encoder.needed([gene, "age"])) == sorted([*GENES, "age"])
    exact = log_cpm(new[GENES])[gene]
    np.testing.assert_allclose(encoder.transform(new, [gene])[gene], exact)
    with pytest.warns(PICWarning, match="lack 1 column"):
        rough = encoder.transform(new.drop(columns="g22"), [gene])[gene]
    assert abs((rough - exact).mean()) < 0.02
    with pytest.raises(InputError, match="whole matrix"):
        encoder.transform(new[[gene]], [gene])


def test_a_frame_is_never_transformed_twice():
    frame = cohort()
    encoder = fitted(frame, transform="log")
    x = encoder.transform(frame)
    pd.testing.assert_frame_equal(encoder.transform(x[GENES].iloc[:9], GENES), x[GENES].iloc[:9])
    without_attrs = pd.DataFrame(x.to_dict())
    np.testing.assert_array_equal(encoder.transform(without_attrs, GENES), x[GENES])
    with pytest.raises(InputError, match="another Encoder"):
        fitted(frame, transform="log_cpm").transform(x, GENES)


def test_raw_counts_are_logged_unless_a_transform_is_named():
    frame, new = cohort(), cohort(5, seed=1)
    for scale in (1, 0.37):
        scaled = frame.assign(**(frame[GENES] * scale))
        encoder = fitted(scaled, transform={"protein": "rank_normal"})
        for one in (encoder, encoder.refit(scaled[:6])):
            np.testing.assert_allclose(one.transform(new)[GENES], np.log2(new[GENES] + 1))
            np.testing.assert_array_equal(one.transform(new).age, new.age)
    assert "raw_counts" in [note.code for note in Encoder.fit(frame, types=TYPES).notes]
    np.testing.assert_array_equal(fitted(frame, transform="none").transform(frame).g9, frame.g9)


def test_counts_in_a_lone_table_are_logged_but_not_what_stands_beside_them():
    random = np.random.default_rng(0)
    genes = pd.DataFrame(np.exp(random.normal(5, 1.5, (150, 40))).round()).add_prefix("g")
    beside = {"age": random.integers(18, 90, 150), "year": random.integers(1990, 2020, 150)}
    beside |= {"stage": random.integers(1, 5, 150), "z": random.normal(size=150)}
    frame = genes.assign(**beside)
    assert Encoder.is_needed(frame)
    x = Encoder.fit(frame).transform(frame)
    np.testing.assert_allclose(x, np.log2(genes + 1).assign(**beside))
    kept = fitted(frame, None, transform="none").transform(frame)
    assert not Encoder.is_needed(x)
    assert not Encoder.is_needed(kept)
    np.testing.assert_array_equal(Encoder.fit(kept).transform(kept), frame)


@pytest.mark.parametrize(
    "draw",
    [
        lambda random: random.binomial(2, 0.2, (200, 300)),
        lambda random: np.log2(random.lognormal(5, 2, (200, 300)) + 1),
        lambda random: random.integers(0, 256, (200, 300)),
        lambda random: random.beta(0.5, 2, (200, 300)),
        lambda random: random.lognormal(np.linspace(4, 6, 120), 0.12, (200, 120)).round(),
        lambda random: random.lognormal(4, np.linspace(0.1, 1, 25), (200, 25)).round(),
        lambda random: random.lognormal(3, 1, (200, 40)),
    ],
    ids=["genotypes", "logged", "pixels", "shares", "vital signs", "clinic", "laboratory"],
)
def test_other_tables_are_not_taken_for_counts(draw):
    frame = pd.DataFrame(draw(np.random.default_rng(0)))
    assert not Encoder.is_needed(frame)
    np.testing.assert_array_equal(Encoder.fit(frame).transform(frame), frame)


def test_levels_are_merged_pooled_and_referred_to_alike_in_new_rows():
    old = pd.DataFrame(
        {"stage": ["IA", "IB", "IIA", "II", "II", "IV", "X", None], "arm": [1, 2] * 4}
    )
    merges = {"stage": {"I": ["IA", "IB"], "II": "II*"}}
    encoder = fitted(old, None, levels=merges, pool_rare=2, reference={"stage": "ii", "arm": 2})
    assert encoder.names == ["stage=I", "stage=Other", "arm=1"]
    with pytest.warns(PICWarning, match="'V'.*pooled with the rare"):
        x = encoder.transform(pd.DataFrame({"stage": ["IB", "IIC", "IV", "V", None], "arm": 1}))
    expected = [[1, 0], [0, 0], [0, 1], [0, 1], [2 / 7, 2 / 7]]
    np.testing.assert_allclose(x[["stage=I", "stage=Other"]], expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "logcpm"}, "Did you mean 'log_cpm'"),
        ({"transform": ["rank_normal", "log"]}, "a logarithm and then"),
        ({"transform": {"expresion": "log"}}, "Did you mean 'expression'"),
        ({"transform": {"protein": "log"}}, "'p.' holds -.*z-scores already"),
        ({"transform": {"stage": "log"}}, "holds no numbers"),
        ({"max_missing": 20}, "share from 0 to 1"),
        ({"top_variance": 0.5}, "whole number"),
        ({"reference": {"stage": "IV"}}, "no subject has that level"),
        ({"reference": {"stag": "I"}}, "Did you mean 'stage'"),
        ({"reference": "I"}, "by column"),
    ],
)
def test_a_bad_setting_is_named(options, message):
    with pytest.raises(InputError, match=message):
        fitted(cohort(), **options)


def test_every_step_is_learned_from_each_folds_training_rows_alone():
    frame, random = cohort(), np.random.default_rng(1)
    frame.loc[:30, "age"] = np.nan
    time = random.exponential(np.exp(-normal_scores(log_cpm(frame[GENES])[["g0"]])[:, 0]))
    event, folds = np.ones(120, bool), np.arange(120) % 3
    preparation = Preparation(transform=["log_cpm", "rank_normal"], top_variance=9, max_missing=0.1)
    given = {"preparation": preparation, "types": TYPES, "unpenalized": ["age"], "n_draws": 199}
    check = torchpic.cross_validate(frame, event, time, folds, predictor=False, **given)
    for fold, result in enumerate(check.results):
        old, new = frame[folds != fold], frame[folds == fold]
        kept = [g for g in GENES if g in log_cpm(old[GENES]).var().nlargest(9).index]
        assert [name for name in result.names if name in GENES] == kept
        assert "KRAS" not in result.names or old["KRAS"].sum() == 5
        assert "age" in result.names
        center = result.center[[result.names.index(gene) for gene in kept]]
        expected = normal_scores(log_cpm(old[GENES])[kept]).mean(axis=0)
        np.testing.assert_allclose(center, expected, atol=1e-5)
        assert "g0" in result.selected_names
        torch.testing.assert_close(
            result.predict(new), check.out_of_fold["selection"][folds == fold]
        )
