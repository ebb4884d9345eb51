"""PIC-Cox under PyTorch Lightning, on raw features or on a neural backbone's output."""

from torchpic.deep.backbones import MLP, HuggingFaceBackbone
from torchpic.deep.bags import AttentionMIL
from torchpic.deep.ensemble import CrossFit
from torchpic.deep.slides import read_slides
from torchpic.lightning.callback import PICSelection
from torchpic.lightning.cross_fitting import cross_fit
from torchpic.lightning.datamodule import SurvivalDataModule
from torchpic.lightning.module import PICCoxModule

__all__ = [
    "MLP",
    "AttentionMIL",
    "CrossFit",
    "HuggingFaceBackbone",
    "PICCoxModule",
    "PICSelection",
    "SurvivalDataModule",
    "cross_fit",
    "read_slides",
]
