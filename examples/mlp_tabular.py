"""Train an MLP with a sparse Cox head on a real cohort, and compare it with the linear fit.

The Rotterdam cohort of 2,982 breast cancer patients comes from SurvSet (the survset extra).
"""

from pytorch_lightning import Trainer, seed_everything

from torchpic.lightning import MLP, PICCoxModule, SurvivalDataModule

seed_everything(0)
data = SurvivalDataModule("survset:rott2", batch_size=512, val_share=0.2)

modules = {
    "linear": PICCoxModule(),
    "MLP": PICCoxModule(MLP(hidden=[64], out_features=32, dropout=0.1)),
}
scores = {}
for name, module in modules.items():
    trainer = Trainer(max_epochs=-1, logger=False, enable_checkpointing=False)
    trainer.fit(module, datamodule=data)
    scores[name] = trainer.callback_metrics["val_c_index"]

print(modules["MLP"].result.summary(), end="\n\n")
for name, module in modules.items():
    result = module.result
    kept = f"{len(result.selected)} of {len(result.names)} features"
    print(f"{name}: {kept}, C-index {scores[name]:.3f} on the validation subjects")
