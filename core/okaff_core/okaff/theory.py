"""The statistic's null moments for Gaussian readings, and the any-time bound."""

import numpy as np

from okaff_core.arrays import Floats, total

ANYTIME_ALPHA = 0.05
"""The bound's probability that a stream which never changes ever raises an alarm."""


def covariance_spectrum(samples: Floats) -> Floats:
    """The covariance's eigenvalues for each sample (streams, size, dim), less any sure zeros."""
    size, dim = samples.shape[1:]
    centred = samples - total(samples, axis=1)[:, None] / size
    tall = np.ascontiguousarray(centred if dim <= size else centred.transpose(0, 2, 1))
    spectrum: Floats = np.linalg.eigvalsh(tall.transpose(0, 2, 1) @ tall) / (size - 1)
    return spectrum.clip(0, None)


def gaussian_moments(spectrum: Floats, factor: float) -> tuple[Floats, Floats]:
    """u and sigma: the statistic's mean and standard deviation at a constant forgetting factor.

    `spectrum` (..., dim) holds the eigenvalues of the covariance over the squared bandwidth.
    """

    def root_determinant(multiple: int) -> Floats:
        return np.exp(-total(np.log1p(multiple * spectrum)) / 2)

    theta = root_determinant(2)
    linked = root_determinant(1) * root_determinant(3)
    nu = linked - theta**2
    zeta = root_determinant(4) - 2 * linked + theta**2
    # The limits of the sums of the weights' squares, cubes and fourth powers.
    delta, rho, kappa = ((1 - factor) ** k / (1 - factor**k) for k in (2, 3, 4))
    variance = 4 * (delta - 2 * rho + kappa) * nu + 2 * (delta**2 - kappa) * zeta
    return delta + (1 - delta) * theta, np.sqrt(np.maximum(variance, 0))


def anytime_bound(weight_powers: Floats, readings: Floats) -> Floats:
    """epsilon_t, from the sums of the weights' 2nd, 3rd and 4th powers (..., 3)."""
    squares, cubes, fourths = np.moveaxis(weight_powers, -1, 0)
    epoch = np.floor(np.log2(readings))
    log_penalty = (
        epoch * np.log(2) + 2 * np.log(epoch + 1) + np.log(2 * np.pi**2 / (3 * ANYTIME_ALPHA))
    )
    bound: Floats = np.sqrt((16 * squares - 24 * cubes + 9 * fourths) / 2 * log_penalty)
    return bound
