import pytest
import torch

import torchpic
from benchmarks.bags import simulate_bags
from tests.lightning.helpers import train
from torchpic.lightning import AttentionMIL, PICCoxModule, SurvivalDataModule, read_slides
from torchpic.metrics import harrell_c


def fitted(backbone, data):
    torch.manual_seed(0)
    return train(PICCoxModule(backbone(), backbone_epochs=10), data)


@pytest.fixture(scope="module")
def cohort():
    return simulate_bags(500, width=8, patches=(10, 30), signal=3.0)


def test_bags_of_any_scale_are_learned_and_saved(cohort, tmp_path):
    plain, event, time, risk = cohort
    bags = [1e6 + 1e-3 * bag.double() for bag in plain]
    module, unscaled = (
        fitted(AttentionMIL, SurvivalDataModule.from_arrays(x[:300], event[:300], time[:300], 32))
        for x in (bags, plain)
    )
    scores, test = module(bags[300:]), (event[300:], time[300:])
    assert module.result.selected == unscaled.result.selected != []
    torch.testing.assert_close(scores, unscaled(plain[300:]), atol=1e-3, rtol=0)
    # The selection keeps one unit on 90 subjects, and its C-index moves by 0.05 with that choice.
    learned = module.result.predictor.predict(module.embed(bags[300:]))
    assert harrell_c(learned, *test) > harrell_c(risk[300:], *test) - 0.06
    module.result.save(tmp_path / "model.pt")
    loaded = PICCoxModule.from_result(torchpic.load(tmp_path / "model.pt"))
    assert torch.equal(loaded(bags[300:]), scores)
    (tmp_path / "new").mkdir()
    for row in range(3):
        torch.save(bags[300 + row], tmp_path / "new" / f"{row}.pt")
    torch.testing.assert_close(
        loaded(read_slides(loaded.result, tmp_path / "new")), scores[:3], atol=1e-5, rtol=0
    )


def test_a_dataset_of_masked_bags_gives_what_a_list_gives(cohort):
    bags, event, time = (part[:200] for part in cohort[:3])
    items = [
        ({"patches": bag, "mask": torch.ones(len(bag), dtype=torch.bool)}, *outcome)
        for bag, *outcome in zip(bags, event, time, strict=True)
    ]
    first, second = (
        fitted(lambda: AttentionMIL(in_features=8).double(), data)
        for data in (
            SurvivalDataModule.from_arrays(bags, event, time, 32),
            SurvivalDataModule.from_dataset(items),
        )
    )
    torch.testing.assert_close(first(bags), second(bags), atol=1e-4, rtol=0)
