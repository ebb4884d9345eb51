"""How the time of predict_incidence grows with a cohort that is both fitted and predicted."""

from time import process_time

import numpy as np

import torchpic

SIZES = {2: (2_000, 20_000, 200_000), 5: (2_000, 20_000)}


def seconds(n: int, causes: int) -> float:
    """Return the least of three timings, at two times."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 5))
    waits = rng.exponential(size=(n, causes + 1)) * causes
    waits[:, 1:] /= np.exp(0.6 * x[:, :causes])
    model = torchpic.fit_competing(x, waits.argmin(axis=1), waits.min(axis=1), n_draws=200)
    timings = []
    for _ in range(3):
        start = process_time()
        model.predict_incidence(x, [0.5, 1])
        timings.append(process_time() - start)
    return min(timings)


if __name__ == "__main__":
    for causes, sizes in SIZES.items():
        timings = [seconds(n, causes) for n in sizes]
        for n, timing in zip(sizes, timings, strict=True):
            ratio = timing / timings[0]
            print(f"{causes} causes, n = {n:,}: {timing:.3f} s, {ratio:.1f} times the first")
