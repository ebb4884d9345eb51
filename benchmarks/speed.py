"""Print the tables of docs/measurements/speed.md: whole default fits in units of T, and the loss.

python -m benchmarks.speed [--peers [WORD ...]] [--device cuda] [--rows WORD ...]
"""

import argparse
import functools
import multiprocessing
import statistics
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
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


def _screen() -> Data:
    """A thousand outcomes, of which one in twenty has three true features."""
    noise, signal = (simulate(200, 1000, s, n_outcomes=count) for s, count in ((0, 950), (3, 50)))
    return noise.x, np.vstack([noise.event, signal.event]), np.vstack([noise.time, signal.time])


def _biobank() -> Data:
    """Twenty endpoints with 2% events, of which five have ten true features."""
    x = np.random.default_rng(0).standard_normal((50_000, 3000), dtype=np.float32)
    truth = {"x": x[:, :100], "sizes": (0.2, 0.4), "censoring": 0.98}
    signal, noise = (
        simulate(s=s, n_outcomes=count, seed=s, **truth) for s, count in ((10, 5), (0, 15))
    )
    return x, np.vstack([signal.event, noise.event]), np.vstack([signal.time, noise.time])


def _log_normal_noise() -> Data:
    x, event, time = _simulated(500, 20_000, 0, 40)
    return np.exp(x), event, time


PEERS = {
    "adelie, 10 folds": peers.adelie_cross_validated,
    "Coxnet path": peers.coxnet_path,
    "Coxnet, 10 folds": peers.coxnet_cross_validated,
    "abess": peers.abess_ebic,
}


class Row(NamedTuple):
    """Data, the options of its fit, its peers, and whether its time is that of each outcome."""

    make: Callable[[], Data]
    options: Mapping[str, Any] = {}
    peers: Collection[str] = PEERS
    is_for_each: bool = False


_COVARIATES = {"unpenalized": [0, 1]}
_ADJUSTED = {**_COVARIATES, "strata": np.arange(100) % 3}
_OWN_ROWS = {**_COVARIATES, "subset": np.random.default_rng(0).random((40, 500)) > 0.1}
_outcomes = functools.partial(_simulated, 100, 100, 6, 300)
WORK = {
    "PBC, 276 × 17": Row(lambda: _cohort("pbc")),
    "DLBCL, 240 × 7,399": Row(lambda: _cohort("survset:DLBCL")),
    "500 × 20,000": Row(lambda: _simulated(500, 20_000, 10)),
    "500 × 20,000, two covariates": Row(lambda: _simulated(500, 20_000, 10), _COVARIATES, ()),
    "10,000 × 768": Row(lambda: _simulated(10_000, 768, 10)),
    "100,000 × 100": Row(lambda: _simulated(100_000, 100, 10)),
    "300 outcomes, 100 × 100": Row(_outcomes),
    "300 adjusted, stratified": Row(_outcomes, _ADJUSTED, ()),
    "Screen of 1,000, 200 × 1,000": Row(_screen, peers=()),
    "Screen with early_stop": Row(_screen, {"early_stop": True}, ()),
    "Each of 40 empty, own rows": Row(
        _log_normal_noise, {**_OWN_ROWS, "early_stop": True}, (), True
    ),
    "Each of 20 endpoints, 50,000 × 3,000": Row(_biobank, _COVARIATES, ["adelie, 10 folds"], True),
}
# Where a row times many outcomes together, a peer fits this many, and its time is scaled up.
PEER_OUTCOMES = 5


def ours(name: str, device: str, repeats: int, sampler: str) -> list[str]:
    """Return the cells: the time in T, the operations and the peak memory."""
    warnings.simplefilter("ignore", torchpic.PICWarning)
    x, event, time = WORK[name].make()
    fit = torchpic.fit_batch if event.ndim == 2 else torchpic.fit
    torchpic.fit(*_simulated(100, 5, 1), n_draws=19, device=device)
    options = {**WORK[name].options, "sampler": sampler, "device": device}
    work = functools.partial(fit, x, event, time, **options)
    peak, ratio = measure.peak_megabytes(work, device), measure.in_units(work, repeats, device)
    ratio /= len(event) if WORK[name].is_for_each else 1
    return [f"{ratio:.2f}", f"{measure.operations(work):,}", f"{peak:.0f}"]


def _run_peer(name: str, row: str, pipe: Any) -> None:
    warnings.simplefilter("ignore")
    x, event, time = WORK[row].make()
    outcomes = [(event, time)] if event.ndim == 1 else list(zip(event, time, strict=True))
    outcomes = outcomes[:1] if WORK[row].is_for_each else outcomes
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


def peer_cell(name: str, row: str, limit: float, unit: float) -> str:
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_run_peer, args=(name, row, sender))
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
    parser.add_argument("--sampler", default="auto", choices=("auto", "product"))
    parser.add_argument(
        "--peers", nargs="*", help="Time the peers with such words, or all, on the CPU."
    )
    parser.add_argument("--peer-seconds", type=float, default=300, help="Stop a peer after this.")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--rows", nargs="+", default=[""], help="Only rows with such words.")
    arguments = parser.parse_args()
    torchpic.lambda_pdb([0, 1], null="bonferroni", device=arguments.device)
    unit = measure.unit_seconds(arguments.device)
    print(f"T = {unit * 1e3:.0f} ms on {arguments.device}, {torch.get_num_threads()} threads\n")
    wanted = [""] if arguments.peers == [] else arguments.peers or []
    rivals = [name for name in PEERS if any(word in name for word in wanted)]
    header = ["Work", "torchpic", "Operations", "Peak MB", *rivals]
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for name, row in WORK.items():
        if not any(word in name for word in arguments.rows):
            continue
        settings = arguments.device, arguments.repeats, arguments.sampler
        cells = [name, *measure.in_new_process(ours, name, *settings)]
        cells += [
            peer_cell(peer, name, arguments.peer_seconds, unit) if peer in row.peers else ""
            for peer in rivals
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
    if any(word in "loss" for word in arguments.rows):
        loss_rows(arguments.device)


if __name__ == "__main__":
    main()
