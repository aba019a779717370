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

LENGTHS = (0.05, 30.0)  # the bounds for the length scale, in standard deviations of an input
VARIANCES = (1e-4, 1e2)  # the bounds for signal and noise, where the target's variance is 1
TUNING_EXAMPLES = 3000
MAX_POINTS = 3000
MAX_KERNEL_CELLS = 30_000_000


@dataclass(kw_only=True, eq=False)
class Gp(Regression):
    """`model=gp`: a process for each lead, summarised on `inducing_points` of the examples.

    Its quantiles are those of the process's normal distribution. `state["explained"]` turns kernel
    values into the share of the signal's variance that the training examples explain.
    """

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

        points = self._sample(inputs[lead.rows], self.inducing_points)
        lead = lead.part(self._sample(np.arange(len(lead.rows)), TUNING_EXAMPLES))
        distances = squared_distances(inputs[lead.rows], points)
        tried = []  # the loss, the length scale and the two variances of each trial

        def loss(log_length: float) -> float:
            length = np.exp(log_length)
            features = _kernel(distances, length) @ _whitener(points, length)
            value, *variances = _evidence(features, lead)
            tried.append([value, length, *variances])
            return value

        minimize_scalar(loss, bounds=np.log(LENGTHS), method="bounded", options={"xatol": 0.03})
        return min(tried)[1:]

    def learn(self, inputs: np.ndarray, leads: list[Lead]) -> None:
        points = self._sample(inputs, self.inducing_points)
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
            # The loop above runs backwards, so `gram` is that lead's.
            eigenvalues, eigenvectors = np.linalg.eigh(gram)
            eigenvalues = eigenvalues.clip(0)
            shares = eigenvalues / (eigenvalues + noise / signal)
            explained[number, :, : len(shares)] = whitener @ eigenvectors * np.sqrt(shares)
        self.state |= {"points": points, "weights": weights}
        if self.task.quantiles:
            self.state["explained"] = explained

    def apply(self, inputs: np.ndarray) -> np.ndarray:
        state = self.state
        distances = squared_distances(inputs, state["points"])
        settings, group = np.unique(state["tuned"], axis=0, return_inverse=True)
        mean = np.zeros((len(inputs), len(group), 1))
        spread = np.zeros_like(mean)
        for number, (length, signal, noise) in enumerate(settings):
            kernel = _kernel(distances, length)
            leads = group == number
            mean[:, leads, 0] = kernel @ state["weights"][:, leads]
            if self.task.quantiles:
                explained = np.square(kernel @ state["explained"][number]).sum(
                    axis=1, keepdims=True
                )
                spread[:, leads, 0] = np.sqrt(signal * (1 - explained).clip(0) + noise)
        normal_quantiles = [NormalDist().inv_cdf(level) for level in self.task.quantiles]
        return mean + spread * [0, *normal_quantiles]

    def _sample(self, rows: np.ndarray, most: int) -> np.ndarray:
        return rows[np.random.default_rng(self.seed).permutation(len(rows))[:most]]


def _kernel(distances: np.ndarray, length: float) -> np.ndarray:
    return np.exp(distances * (-0.5 / length**2))


def _whitener(points: np.ndarray, length: float) -> np.ndarray:
    """The matrix that turns kernel values at the points into features with a unit prior."""
    eigenvalues, eigenvectors = np.linalg.eigh(_kernel(squared_distances(points, points), length))
    kept = eigenvalues > 1e-10 * eigenvalues[-1]
    return eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])


def _weighted_sums(features: np.ndarray, lead: Lead) -> tuple[np.ndarray, np.ndarray]:
    """The two sides of the weighted normal equations: X'WX and X'Wy."""
    scaled = features * np.sqrt(lead.weight)[:, None]
    return scaled.T @ scaled, features.T @ (lead.weight * lead.target)


def _evidence(features: np.ndarray, lead: Lead) -> tuple[float, float, float]:
    """Minimise Titsias's bound on the negative log likelihood, at one length scale.

    Returns:
        The bound, and the signal variance and noise variance that give it.
    """
    from scipy.optimize import minimize

    gram, moments = _weighted_sums(features, lead)
    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    eigenvalues = eigenvalues.clip(0)
    squared_moments = np.square(eigenvectors.T @ moments)
    sum_of_squares = lead.weight @ lead.target**2
    # The prior variance that the inducing points cannot stand for.
    unexplained = max(lead.weight.sum() - eigenvalues.sum(), 0)

    def loss(log_variances: np.ndarray) -> float:
        log_signal, log_noise = log_variances
        ratio = np.exp(log_signal - log_noise)
        fitted = (ratio * squared_moments / (1 + ratio * eigenvalues)).sum()
        misfit = (sum_of_squares - fitted) / np.exp(log_noise)
        complexity = np.log1p(ratio * eigenvalues).sum()
        return (misfit + complexity + len(features) * log_noise + ratio * unexplained) / 2

    found = minimize(loss, [-1.0, -1.0], bounds=[np.log(VARIANCES)] * 2)
    signal, noise = np.exp(found.x)
    return found.fun, signal, noise
