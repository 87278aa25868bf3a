"""What N(0, I) turns into in the fixed-threshold study: families of four changes each."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks.quality.signals import Draw, Shape, laplace, normal, uniform
from okaff_core.arrays import Floats

_SPARSE_CHANNELS = 5


@dataclass(frozen=True)
class Family:
    name: str
    change: Callable[[float], Draw]
    sizes: tuple[float, ...]
    """The paper's δ."""


def _variance(size: float) -> Draw:
    return normal(0, size)


def _sparse(change: Callable[[float], Draw]) -> Callable[[float], Draw]:
    return lambda size: (
        lambda rng, shape: np.where(
            np.arange(shape[2]) < _SPARSE_CHANNELS,
            change(size)(rng, shape),
            rng.standard_normal(shape),
        )
    )


def _mixture(unchanged_share: float) -> Draw:
    def draw(rng: np.random.Generator, shape: Shape) -> Floats:
        unchanged = rng.random((*shape[:2], 1)) < unchanged_share
        return np.where(unchanged, 1.0, 2.0) * rng.standard_normal(shape)

    return draw


_MIXTURE = "δ N(0, 1) + (1 − δ) N(0, 4)"

FAMILIES = {
    1: (
        Family("N(δ, 1)", normal, (1, 2, 3, 4)),
        Family("N(0, δ)", _variance, (0.3, 0.5, 2, 6)),
        Family(_MIXTURE, _mixture, (0.1, 0.2, 0.3, 0.4)),
        Family("Uniform(±δ)", uniform, (0.5, 1, 3, 4)),
        Family("Laplace(δ)", laplace, (0.5, 1, 3, 4)),
    ),
    20: (
        Family("N(δ, 1)", normal, (1, 2, 3, 4)),
        Family("N(δ, 1) in 5 channels", _sparse(normal), (1, 2, 3, 4)),
        Family("N(0, δ)", _variance, (0.3, 0.5, 2, 4)),
        Family("N(0, δ) in 5 channels", _sparse(_variance), (0.3, 0.5, 2, 4)),
        Family(_MIXTURE, _mixture, (0.3, 0.5, 0.7, 0.9)),
        Family("Uniform(±δ)", uniform, (1, 2, 3, 4)),
        Family("Laplace(δ)", laplace, (0.3, 0.5, 1, 2)),
    ),
}
