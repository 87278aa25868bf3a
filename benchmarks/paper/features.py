"""The effect of the number of features on the fixed-threshold rule."""

from collections.abc import Iterator

from matplotlib.figure import Figure
from tqdm import tqdm

from benchmarks.paper import curves
from benchmarks.paper.curves import COLOURS, Plot
from benchmarks.paper.protocol import Experiment, Rng
from benchmarks.quality.signals import normal
from benchmarks.tables import table
from okaff_core import Config

_BANKS, _STREAMS = 20, 10
# The paper has the last three. The others show where the number starts to matter.
_COUNTS = (20, 100, 500, 1_000, 5_000)
_SETTINGS = (
    (1, "N(-3, 1)", normal(-3), (5, 7, 9)),
    (20, "N(0, 0.3)", normal(0, 0.3), (3.2, 4, 4.5)),
)


def study(rng: Rng) -> Iterator[str | Plot]:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    rows = []
    for place, (dim, name, change, limits) in enumerate(_SETTINGS, start=1):
        axes = figure.add_subplot(1, len(_SETTINGS), place)
        for count, colour in zip(tqdm(_COUNTS, f"features, d={dim}"), COLOURS, strict=True):
            configs = (Config(rule="gaussian", limit=limit, features=count) for limit in limits)
            experiments = (Experiment(dim, config, _BANKS, _STREAMS) for config in configs)
            (curve,) = curves.measure(experiments, [change], rng)
            curve.draw(axes, colour, "-", f"m={count:,}")
            cells = (
                f"{outcomes.delay_with_misses().text(1)} at {arl.text(0)}"
                for arl, outcomes in zip(curve.arls, curve.outcomes, strict=True)
            )
            rows.append([str(dim), f"{count:,}", *cells])
        curves.label_axes(axes, f"d={dim}, to {name}, at L={', '.join(map(str, limits))}")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    yield Plot("paper-features.png", "Delay against ARL for five numbers of features", figure)
    yield table(
        f"The delay of `gaussian` at its realised ARL, {_BANKS * _STREAMS} runs.",
        ["d", "m", "lowest L", "middle L", "highest L"],
        rows,
    )
