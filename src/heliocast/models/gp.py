"""A Gaussian process with a squared-exponential kernel and noise (Lauret et al.).

It is Titsias's sparse approximation on some of the examples, and exact when it takes them all.
An example's weight divides the variance of its noise.
"""

import logging
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Count
from heliocast.models.regression import FULL_SIZE_LEADS, Lead, Regression, squared_distances

log = logging.getLogger(__name__)

LENGTHS = (0.05, 30.0)  # in standard deviations of an input
VARIANCES = (1e-4, 1e2)
TUNING_EXAMPLES = 3000
MAX_POINTS = 3000
MAX_KERNEL_CELLS = 30_000_000


@dataclass(kw_only=True, eq=False)
class Gp(Regression):
    inducing_points: Count

    def __post_init__(self) -> None:
        if self.inducing_points > MAX_POINTS:
            raise HeliocastError(f"Keep model.inducing_points to {MAX_POINTS:,} at most.")

    def example_limit(self, leads: int) -> int:
        most = min(self.max_examples, MAX_KERNEL_CELLS // self.inducing_points)
        return min(most, max(most * FULL_SIZE_LEADS // leads, TUNING_EXAMPLES))

    def tune(self, inputs: np.ndarray, lead: Lead) -> list[float]:
        """The length scale, signal variance and noise variance of highest marginal likelihood."""
        from scipy.optimize import minimize_scalar

        points = self._some(inputs[lead.rows], self.inducing_points)
        lead = lead.part(self._some(np.arange(len(lead.rows)), TUNING_EXAMPLES))
        distances, tried = squared_distances(inputs[lead.rows], points), []

        def loss(log_length: float) -> float:
            length = np.exp(log_length)
            features = _kernel(distances, length) @ _whitener(points, length)
            value, *variances = _evidence(features, lead)
            tried.append([value, length, *variances])
            return value

        minimize_scalar(loss, bounds=np.log(LENGTHS), method="bounded", options={"xatol": 0.03})
        return min(tried)[1:]

    def learn(self, inputs: np.ndarray, leads: list[Lead]) -> None:
        points = self._some(inputs, self.inducing_points)
        if len(points) < len(inputs):
            log.info("Approximating the process on %d points (model.inducing_points).", len(points))
        settings, group = np.unique(self.state["tuned"], axis=0, return_inverse=True)
        distances = squared_distances(inputs, points)
        weights = np.zeros((len(points), len(leads)))
        explained = np.zeros((len(settings), len(points), len(points)))
        for number, (length, signal, noise) in enumerate(settings):
            whitener = _whitener(points, length)
            features = _kernel(distances, length) @ whitener
            for column in np.flatnonzero(group == number)[::-1]:
                gram, moments = _weighted_sums(features[leads[column].rows], leads[column])
                precision = gram + noise / signal * np.eye(len(gram))
                weights[:, column] = whitener @ np.linalg.solve(precision, moments)
            # Leads with the same settings share the first one's uncertainty about the function.
            sizes, vectors = np.linalg.eigh(gram)
            shares = sizes.clip(0) / (sizes.clip(0) + noise / signal)
            explained[number, :, : len(sizes)] = whitener @ vectors * np.sqrt(shares)
        self.state |= {"points": points, "weights": weights}
        if self.task.quantiles:
            self.state["explained"] = explained

    def apply(self, inputs: np.ndarray) -> np.ndarray:
        state, distances = self.state, squared_distances(inputs, self.state["points"])
        settings, group = np.unique(state["tuned"], axis=0, return_inverse=True)
        mean, spread = np.zeros((2, len(inputs), len(group), 1))
        for number, (length, signal, noise) in enumerate(settings):
            kernel, leads = _kernel(distances, length), group == number
            mean[:, leads, 0] = kernel @ state["weights"][:, leads]
            if self.task.quantiles:
                left = 1 - np.square(kernel @ state["explained"][number]).sum(axis=1, keepdims=True)
                spread[:, leads, 0] = np.sqrt(signal * left.clip(0) + noise)
        return mean + spread * [0, *map(NormalDist().inv_cdf, self.task.quantiles)]

    def _some(self, rows: np.ndarray, most: int) -> np.ndarray:
        return rows[np.random.default_rng(self.seed).permutation(len(rows))[:most]]


def _kernel(distances: np.ndarray, length: float) -> np.ndarray:
    return np.exp(distances * (-0.5 / length**2))


def _whitener(points: np.ndarray, length: float) -> np.ndarray:
    """Turns kernel values at the points into features whose weights have a unit prior."""
    sizes, vectors = np.linalg.eigh(_kernel(squared_distances(points, points), length))
    kept = sizes > 1e-10 * sizes[-1]
    return vectors[:, kept] / np.sqrt(sizes[kept])


def _weighted_sums(features: np.ndarray, lead: Lead) -> tuple[np.ndarray, np.ndarray]:
    scaled = features * np.sqrt(lead.weight)[:, None]
    return scaled.T @ scaled, features.T @ (lead.weight * lead.target)


def _evidence(features: np.ndarray, lead: Lead) -> tuple[float, float, float]:
    """The least negative log likelihood bound, with its signal and noise variances."""
    from scipy.optimize import minimize

    gram, moments = _weighted_sums(features, lead)
    sizes, vectors = np.linalg.eigh(gram)
    sizes, count = sizes.clip(0), len(features)
    energies, total = np.square(vectors.T @ moments), lead.weight @ lead.target**2
    unexplained = max(lead.weight.sum() - sizes.sum(), 0)

    def loss(logs: np.ndarray) -> float:
        ratio, noise = np.exp(logs[0] - logs[1]), np.exp(logs[1])
        misfit = (total - (ratio * energies / (1 + ratio * sizes)).sum()) / noise
        return (misfit + np.log1p(ratio * sizes).sum() + count * logs[1] + ratio * unexplained) / 2

    found = minimize(loss, [-1.0, -1.0], bounds=[np.log(VARIANCES)] * 2)
    signal, noise = np.exp(found.x)
    return found.fun, signal, noise
