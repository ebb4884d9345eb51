"""What a model's subjects say of it, beyond the fit: worked out once, for a run and its page."""

from torchpic.findings.examining import examine
from torchpic.findings.record import Findings, Sample, StandIns

__all__ = ["Findings", "Sample", "StandIns", "examine"]
