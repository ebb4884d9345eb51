"""Backbones, their training and selection on held-out subjects, in plain torch."""
