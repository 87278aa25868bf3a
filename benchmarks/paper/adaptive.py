"""The two adaptive-threshold tables, beside the published figures."""

from collections.abc import Iterator
from statistics import NormalDist

from tqdm import tqdm

from benchmarks.paper.estimates import Estimate
from benchmarks.paper.protocol import Experiment, Outcomes, Rng
from benchmarks.quality.delays import PAPER_ROWS
from benchmarks.tables import Row, table
from okaff_core import Config

_BANKS, _STREAMS = 100, 20
_PAPER_RUNS = 500
# L is the normal quantile of these. The paper omits them; they are in its authors' scripts.
CONFIGS = {
    dim: Config(rule="adaptive", limit=NormalDist().inv_cdf(level))
    for dim, level in ((1, 0.985), (20, 0.92))
}
_PAPER_ARL = {1: (539.90, 13.49), 20: (517.32, 8.85)}
# The published shares of runs, in the order of PAPER_ROWS.
_PAPER_FALSE_ALARMS = {
    1: (0.084, 0.074, 0.102, 0.086, 0.088, 0.076, 0.060, 0.068, 0.072, 0.084),
    20: (0.050, 0.066, 0.058, 0.062, 0.072, 0.060, 0.060, 0.068, 0.060, 0.046),
}
_PAPER_FAILURES = {1: (0, 0, 0, 0.008, 0, 0.004, 0, 0.010, 0, 0), 20: (0,) * 10}
_HEADER = [
    *("change to", "delay", "paper", "success", "paper"),
    *("false alarm", "paper", "failure", "paper"),
]


def _beside(published: str, distance: float) -> str:
    text = f"{published} ({distance:+z.1f})"
    return f"**{text}**" if abs(distance) > 2 else text


def _row(outcomes: Outcomes, delay: float, false_alarms: float, failures: float) -> Row:
    successes = 1 - false_alarms - failures
    ours = outcomes.delay_of_successes()
    # The paper gives no standard error for a delay, so our runs supply the spread.
    paper_error = ours.deviation / (successes * _PAPER_RUNS) ** 0.5
    row = [ours.text(2), _beside(f"{delay:.2f}", ours.distance(delay, paper_error))]
    for share, published in (
        (outcomes.successes(), successes),
        (outcomes.false_alarms(), false_alarms),
        (outcomes.failures(), failures),
    ):
        distance = share.share_distance(published, _PAPER_RUNS)
        row += [share.text(3), _beside(f"{published:.3f}", distance)]
    return row


def study(rng: Rng) -> Iterator[str]:
    for dim, config in CONFIGS.items():
        experiment = Experiment(dim, config, _BANKS, _STREAMS)
        published = zip(
            PAPER_ROWS[dim], _PAPER_FALSE_ALARMS[dim], _PAPER_FAILURES[dim], strict=True
        )
        rows = []
        for (name, draw, delay), *shares in tqdm(list(published), f"adaptive, d={dim}"):
            (outcomes,) = experiment.redrawn(rng).outcomes([draw], rng)
            rows.append([name, *_row(outcomes, delay, *shares)])
        arl = Estimate.of(experiment.redrawn(rng).quiet_runs(rng))
        paper, paper_error = _PAPER_ARL[dim]
        paper_arl = _beside(f"{paper:.1f} ± {paper_error:.1f}", arl.distance(paper, paper_error))
        yield table(
            f"`adaptive` at d={dim} and L={config.limit:.3f}, {arl.runs:,} runs a row. "
            f"The ARL is {arl.text(1)}, and the paper's {paper_arl}.",
            _HEADER,
            rows,
        )
