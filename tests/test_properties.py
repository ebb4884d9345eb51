"""What must hold for any cohort. Hypothesis draws the cohorts, and shrinks one that fails."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import torchpic
from tests import oracles

TIES = st.sampled_from(["breslow", "efron"])
PENALTIES = st.sampled_from(["scad", "mcp", "lasso"])
DESIGN_PARTS = st.sets(st.sampled_from(["strata", "weight", "entry"])).map(sorted)

pytestmark = pytest.mark.filterwarnings("ignore::torchpic.PICWarning")


def examples(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None)


@st.composite
def scored_rows(draw):
    """Every cell is drawn, so that ties, single rows in a stratum and huge scores all occur."""
    size = draw(st.integers(1, 25))

    def column(kind, values):
        return draw(arrays(kind, size, elements=values, fill=st.nothing()))

    time = column(float, st.integers(1, draw(st.integers(1, 30))))
    every = {
        "strata": column(int, st.integers(0, 3)),
        "weight": column(float, st.floats(0.01, 100)),
        "entry": time - column(float, st.integers(1, 30)).clip(max=time),
    }
    design = {name: every[name] for name in draw(DESIGN_PARTS)}
    return column(float, st.floats(-30, 30)), column(bool, st.booleans()), time, design


@st.composite
def cohorts(draw, width, parts):
    """A cohort with a real signal, in any units, with few ties or with many."""
    random = np.random.default_rng(draw(st.integers(0, 2**16)))
    size, true = draw(st.integers(40, 90)), draw(st.integers(0, min(3, width)))
    shared = draw(st.sampled_from([0, 0.5, 2]))
    x = random.normal(size=(size, width)) + shared * random.normal(size=(size, 1))
    log_hazard = oracles.standardised(x)[:, :true] @ random.uniform(-1.2, 1.2, true)
    ranks = (random.exponential(size=size) * np.exp(-log_hazard)).argsort().argsort()
    time = 1.0 + ranks // draw(st.sampled_from([1, 3, 10]))
    event = random.random(size) < draw(st.sampled_from([0.5, 0.8, 1]))
    x = x * 10.0 ** random.integers(-3, 4, width) + random.normal(size=width)
    return {"x": x, "event": event, "time": time, **oracles.random_design(random, time, parts)}


@examples(150)
@given(scored_rows(), TIES)
def test_the_loss_and_its_gradient_equal_the_slow_formula(rows, ties):
    scores, event, time, design = rows
    log_hz = torch.tensor(scores, requires_grad=True)
    fast = torchpic.SqrtCoxLoss(ties).mean_loss(log_hz, event, time, **design)
    slow = oracles.cox_loss(log_hz, event, time, ties=ties, **design)
    torch.testing.assert_close(fast, slow, rtol=1e-9, atol=1e-9)
    gradients = [torch.autograd.grad(loss, log_hz)[0] for loss in (fast, slow)]
    torch.testing.assert_close(*gradients, rtol=1e-9, atol=1e-9)


@examples(40)
@given(st.data(), st.integers(1, 15), DESIGN_PARTS, TIES, PENALTIES, st.floats(0.02, 0.2))
def test_a_fit_meets_the_kkt_conditions(data, width, parts, ties, penalty, lam):
    cohort = data.draw(cohorts(width, parts))
    covariates = data.draw(st.sampled_from([None, [0]])) if width > 1 else None
    result = torchpic.fit(
        **cohort, ties=ties, penalty=penalty, lam=lam, unpenalized=covariates, check_data=False
    )
    assert result.status == torchpic.Status.CONVERGED
    assert oracles.kkt_violation(result, **cohort, ties=ties) < 1e-7


@examples(20)
@given(st.data(), st.integers(2, 15), DESIGN_PARTS, TIES, PENALTIES, st.booleans())
def test_a_batch_gives_each_cohort_its_single_fit(data, width, parts, ties, penalty, refine):
    batch = data.draw(st.lists(cohorts(width, parts), min_size=2, max_size=4))
    options = {"ties": ties, "penalty": penalty, "refine": refine, "check_data": False}
    options["seed"], options["n_draws"] = data.draw(st.integers(0, 100)), 99
    lists = {name: [cohort[name] for cohort in batch] for name in batch[0]}
    for result, cohort in zip(torchpic.fit_batch(**lists, **options), batch, strict=True):
        single = torchpic.fit(**cohort, **options)
        oracles.assert_same_fit(result, single)
        assert result.p_value == single.p_value
