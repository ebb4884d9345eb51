"""What the refit and the verdicts add to a fit, as a share of the rest of its time."""

import functools
import statistics
import time
from unittest import mock

import torchpic
from torchpic.data import simulate
from torchpic.fitting import stepping

# Subjects, features, true features and outcomes.
SHAPES = [(500, 20_000, 10, 1), (100, 100, 6, 300), (250, 50, 25, 100), (100, 100, 0, 300)]


def added_share(work) -> float:
    judge, spent = stepping.judge, []

    def timed(*arguments):
        start = time.perf_counter()
        judged = judge(*arguments)
        spent.append(time.perf_counter() - start)
        return judged

    with mock.patch.object(stepping, "judge", timed):
        start = time.perf_counter()
        work()
        return sum(spent) / (time.perf_counter() - start - sum(spent))


if __name__ == "__main__":
    for n, p, s, count in SHAPES:
        data = simulate(n, p, s, n_outcomes=count)
        work = functools.partial(torchpic.fit_batch, data.x, data.event, data.time)
        share = statistics.median(added_share(work) for _ in range(5))
        print(f"{count} of {n} × {p:,}, s = {s}: {share:.2f}")
