"""The public functions and layers, given tensors that lie on the stand-in for CUDA."""

import pandas as pd
import pytest
import torch
from torch import nn

import torchpic
from tests.against_cpu import assert_close_on_host, drawing_as_on_cuda
from tests.cuda import FakeCuda
from torchpic import metrics
from torchpic.data import simulate
from torchpic.sklearn import PICCox

DATA = simulate(120, 6, 2)
OUTCOMES = pd.DataFrame({"event": DATA.event, "time": DATA.time})
QUICK, TIMES = {"n_draws": 39}, [0.2, 0.5]


@pytest.fixture(scope="module")
def result():
    options = {"smooth": [1], "predictor": True}
    return torchpic.fit(DATA.x, DATA.event, DATA.time, **options, **QUICK)


def on_both(work):
    def given(device):
        torch.manual_seed(0)
        return [torch.tensor(part, device=device) for part in (DATA.x, DATA.event, DATA.time)]

    with drawing_as_on_cuda():
        expected = work(*given("cpu"))
    with FakeCuda():
        found = work(*given("cuda"))
    assert_close_on_host(found, expected)


def with_design(x, event, time):
    row = torch.arange(len(x), device=x.device)
    design = {"strata": row % 2, "weight": 1 + row % 3, "entry": time / 9, "subject": row}
    return torchpic.fit(x.float(), event, time, **design, **QUICK)


def in_batch(x, event, time):
    subset = torch.stack([x[:, 4] > -1, x[:, 5] > -1])
    return torchpic.fit_batch(x, event, time, subset, **QUICK)


def competing(x, event, time):
    return torchpic.fit_competing(x, event * (1 + (x[:, 5] > 0)), time, **QUICK).fits


FITS = {
    "a design": with_design,
    "a batch": in_batch,
    "competing": competing,
    "lambda": lambda *data: torchpic.lambda_pdb(*data, **QUICK),
    "draws": lambda *data: torchpic.null_statistics(*data, **QUICK),
    "zero": torchpic.zero_threshold,
    "censoring": lambda *data: torchpic.check_censoring(*data, **QUICK),
    "path": lambda *data: torchpic.coefficient_path(*data, [0.2, 0.05]),
    "stability": lambda *data: torchpic.selection_stability(*data, 3, **QUICK),
    "folds": lambda *data: torchpic.cross_validate(*data, 2, **QUICK).to_frame(),
    "split": lambda *data: torchpic.split_refit(*data, **QUICK),
    "scikit-learn": lambda x, *_: PICCox(device=x.device, **QUICK).fit(DATA.x, OUTCOMES).coef_,
}


@pytest.mark.parametrize("name", FITS)
def test_what_fits_gives_the_cpus_answer_on_the_host(name):
    on_both(FITS[name])


@pytest.mark.filterwarnings("ignore::torchpic.PICWarning")
@pytest.mark.parametrize(
    "examine", [torchpic.refit, torchpic.stand_ins, torchpic.validate, metrics.assess]
)
def test_what_examines_a_fit_gives_the_cpus_answer(examine, result):
    on_both(lambda *data: examine(result, *data))


def test_predictions_lie_beside_their_input(result):
    def work(x, event, time):
        times = x.new_tensor(TIMES)
        risk, survival = result.predict(x), result.predict_survival(x, times)
        made = [risk, survival, result.predict_median(x), result.risk_groups(x)]
        made += [result.predictor.predict(x), result.predict_cumulative_hazard(x, times)]
        assert {part.device for part in made} == {x.device}
        scores = [score(risk, event, time) for score in (metrics.harrell_c, metrics.uno_c)]
        scores += [metrics.integrated_brier_score(survival, event, time, times)]
        return [part.cpu() for part in made], scores, result.prediction_table(x, times)

    on_both(work)


def test_a_state_that_was_loaded_onto_the_device_gives_a_result_on_the_host(result, tmp_path):
    torch.save(result.state_dict(), tmp_path / "state.pt")
    with FakeCuda():
        state = torch.load(tmp_path / "state.pt", map_location="cuda")
        assert_close_on_host(torchpic.PICResult.from_state_dict(state), result)


@pytest.mark.parametrize("adam", [False, True])
def test_a_plain_loop_takes_the_cpus_steps(adam):
    def work(x, event, time):
        model = nn.Sequential(nn.Linear(6, 4), torchpic.SparseCoxHead(4)).to(x.device)
        penalty = torchpic.PICPenalty(0.01, groups=[0, 0, 1, 2] if adam else None)
        optimizer = torchpic.ProximalGradient(model[1].parameters(), penalty, lr=1.0)
        if adam:
            head = {"params": model[1].parameters(), "penalty": penalty}
            optimizer = torchpic.ProximalAdamW([{"params": model[0].weight}, head], lr=0.05)
        criterion = torchpic.SqrtCoxLoss("efron")
        # Outcomes may lie on either device.
        for outcomes in (event, time, x[:, 5] > 0), [criterion.risk_sets(DATA.event, DATA.time)]:
            optimizer.zero_grad()
            (criterion(model(x.float()), *outcomes) + 0 * penalty(model[1].weight)).backward()
            optimizer.step()
        assert model[1].selected
        return model.cpu().state_dict()

    on_both(work)
