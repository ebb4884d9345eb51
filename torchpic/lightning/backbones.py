"""The path by which earlier configs and models name the ready backbones."""

from torchpic.deep.backbones import MLP, HuggingFaceBackbone

__all__ = ["MLP", "HuggingFaceBackbone"]
