"""Write the present format's fixtures. Run it once for each new version; keep the old files."""

from pathlib import Path

import torch

from tests.lightning.helpers import cohort, train
from torchpic.deep.saving import VERSION
from torchpic.lightning import MLP, PICCoxModule, SurvivalDataModule

if __name__ == "__main__":
    torch.manual_seed(0)
    x, event, time = cohort()
    module = PICCoxModule(MLP(hidden=[4], out_features=3), backbone_epochs=8, n_draws=99)
    train(module, SurvivalDataModule.from_arrays(x, event, time))
    assert module.result.selected
    stem = Path(__file__).parent / f"v{VERSION}"
    module.trainer.save_checkpoint(f"{stem}.ckpt", weights_only=False)
    module.result.save(f"{stem}.pt")
    torch.save({"x": x, "event": event, "time": time, "log_hazard": module(x)}, f"{stem}_scores.pt")
