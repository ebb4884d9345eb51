"""Print the tables of docs/measurements/speed.md: whole default fits in units of T, and the loss.

python -m benchmarks.speed [--peers] [--device cuda] [--rows WORD ...]
"""

import argparse
import functools
import multiprocessing
import statistics
import warnings
from collections.abc import Callable
from typing import Any

import torch

import torchpic
from benchmarks import measure, peers
from torchpic.data import Encoder, load_cohort, simulate

Data = tuple[Any, Any, Any]


def _cohort(name: str) -> Data:
    cohort = load_cohort(name)
    return Encoder.fit(cohort.features).transform(cohort.features), cohort.event, cohort.time


def _simulated(n: int, p: int, s: int, n_outcomes: int | None = None) -> Data:
    data = simulate(n, p, s, n_outcomes=n_outcomes)
    return data.x, data.event, data.time


# Each row has its data, its null and its target.
WORK: dict[str, tuple[Callable[[], Data], str, float]] = {
    "PBC, 276 × 17": (lambda: _cohort("pbc"), "auto", 0.35),
    "DLBCL, 240 × 7,399": (lambda: _cohort("survset:DLBCL"), "auto", 1.1),
    "500 × 20,000": (lambda: _simulated(500, 20_000, 10), "auto", 3.5),
    "10,000 × 768": (lambda: _simulated(10_000, 768, 10), "auto", 5),
    "100,000 × 100": (lambda: _simulated(100_000, 100, 10), "auto", 20),
    "100,000 × 100, Gaussian null": (lambda: _simulated(100_000, 100, 10), "gaussian", 5),
    "300 outcomes, 100 × 100, pivotal": (lambda: _simulated(100, 100, 6, 300), "pivotal", 3),
}
PEERS = {
    "Coxnet path": peers.coxnet_path,
    "Coxnet, 10 folds": peers.coxnet_cross_validated,
    "abess": peers.abess_ebic,
}
# Of many outcomes, a peer fits this many, and its time is scaled up.
PEER_OUTCOMES = 5


def ours(row: str, device: str, repeats: int) -> tuple[float, float]:
    make, null, _ = WORK[row]
    x, event, time = make()
    fit = torchpic.fit_batch if event.ndim == 2 else torchpic.fit
    torchpic.fit(*_simulated(50, 5, 1), n_draws=19, device=device)
    work = functools.partial(fit, x, event, time, null=null, device=device)
    peak = measure.peak_megabytes(work, device)
    return measure.in_units(work, repeats, device), peak


def _run_peer(name: str, data: Data, pipe: Any) -> None:
    warnings.simplefilter("ignore")
    x, event, time = data
    outcomes = [(event, time)] if event.ndim == 1 else list(zip(event, time, strict=True))
    PEERS[name](*_simulated(50, 5, 1))
    pipe.send("started")
    try:
        times = [
            measure.seconds(functools.partial(PEERS[name], x, *outcome))
            for outcome in outcomes[:PEER_OUTCOMES]
        ]
        pipe.send(statistics.mean(times) * len(outcomes))
    except (ArithmeticError, MemoryError):
        pipe.send(None)


def peer_cell(name: str, data: Data, limit: float, unit: float) -> str:
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_run_peer, args=(name, data, sender))
    process.start()
    sender.close()
    try:
        receiver.recv()
        if not receiver.poll(limit):
            return f"> {limit / unit:.0f}"
        taken = receiver.recv()
    except EOFError:
        taken = None
    finally:
        process.kill()
    return "failed" if taken is None else f"{taken / unit:.3g}"


def loss_rows(device: str) -> None:
    from torchsurv.loss.cox import neg_partial_log_likelihood

    warnings.filterwarnings("ignore", "Ties in")
    print("\n| Loss, forward and backward | Breslow, ours / torchsurv | Efron |\n|---|---|---|")
    for n, repeats in ((256, 200), (100_000, 3)):
        for tied in (False, True):
            scores = torch.randn(n, device=device, requires_grad=True)
            event = torch.rand(n, device=device) < 0.7
            time = (torch.randperm(n, device=device) % (50 if tied else n)).float()
            cells = []
            for ties in ("breslow", "efron"):
                rivals = (
                    functools.partial(torchpic.SqrtCoxLoss(ties), scores, event, time),
                    functools.partial(neg_partial_log_likelihood, scores, event, time, ties),
                )
                turns = [
                    [
                        measure.seconds(lambda loss=loss: loss().backward(), device)
                        for loss in rivals
                    ]
                    for _ in range(repeats)
                ]
                mine, theirs = map(statistics.median, zip(*turns, strict=True))
                cells.append(f"{mine / theirs:.2f}")
            print(
                f"| n = {n:,}, {'50 distinct times' if tied else 'no ties'} | {' | '.join(cells)} |"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="Where torchpic and T run.")
    parser.add_argument("--peers", action="store_true", help="Time the peers too, on the CPU.")
    parser.add_argument("--peer-seconds", type=float, default=20, help="Stop a peer after this.")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--rows", nargs="+", default=[""], help="Only rows with such words.")
    arguments = parser.parse_args()
    torchpic.lambda_pdb([0, 1], null="bonferroni", device=arguments.device)
    unit = measure.unit_seconds(arguments.device)
    print(f"T = {unit * 1e3:.0f} ms on {arguments.device}, {torch.get_num_threads()} threads\n")
    header = ["Work", "Target", "torchpic", "Peak MB", *(PEERS if arguments.peers else ())]
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row, (make, null, target) in WORK.items():
        if not any(word in row for word in arguments.rows):
            continue
        ratio, peak = measure.in_new_process(ours, row, arguments.device, arguments.repeats)
        cells = [row, f"{target:g}", f"{ratio:.2f}", f"{peak:.0f}"]
        if arguments.peers:
            data, limit = make(), arguments.peer_seconds
            cells += [
                "" if null == "gaussian" else peer_cell(name, data, limit, unit) for name in PEERS
            ]
        print(f"| {' | '.join(cells)} |", flush=True)
    if any(word in "loss" for word in arguments.rows):
        loss_rows(arguments.device)


if __name__ == "__main__":
    main()
