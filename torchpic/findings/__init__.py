"""What a model's subjects say of it, beyond the fit: worked out once, for a run and its page."""

from torchpic.findings.examining import examine
from torchpic.findings.record import Findings, Sample
from torchpic.findings.run import RUN_FILES, write_run

__all__ = ["RUN_FILES", "Findings", "Sample", "examine", "write_run"]
