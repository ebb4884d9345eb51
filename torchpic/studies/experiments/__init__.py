"""The paper's experiments, one module each, and the figures that it published."""
