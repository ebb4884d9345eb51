"""PIC-Cox in PyTorch: find the few features that drive survival, with no cross-validation."""

__version__ = "0.1.0"
