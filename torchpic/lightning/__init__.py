"""PIC-Cox under PyTorch Lightning, on raw features or on a neural backbone's output."""

from torchpic.deep.bags import AttentionMIL
from torchpic.deep.slides import read_slides
from torchpic.lightning.backbones import MLP, HuggingFaceBackbone
from torchpic.lightning.callback import PICSelection
from torchpic.lightning.datamodule import SurvivalDataModule
from torchpic.lightning.module import PICCoxModule

__all__ = [
    "MLP",
    "AttentionMIL",
    "HuggingFaceBackbone",
    "PICCoxModule",
    "PICSelection",
    "SurvivalDataModule",
    "read_slides",
]
