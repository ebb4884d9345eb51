"""From checked inputs to results: one fit, a batch, resamples and screens."""
