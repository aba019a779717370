"""Support vector regression with a radial basis kernel (Lauret et al.; Ariga and Zheng)."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import product
from typing import Literal

import numpy as np

from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Positive
from heliocast.models.regression import (
    FULL_SIZE_LEADS,
    Lead,
    Regression,
    squared_distances,
    time_folds,
)

# The values that `auto` tries.
GAMMAS = (0.03, 0.15, 0.75)
COSTS = (0.3, 1.5, 7.5)
EPSILONS = (0.1, 0.5)
TUNING_EXAMPLES = 1500
MAX_EXAMPLES = 12_000  # the kernel matrix is then about 1 GB
MAX_COST = 1000


@dataclass(kw_only=True, eq=False)
class Svr(Regression):
    """`model=svr`: scikit-learn's SVR for each lead. Settings left `auto` are cross-validated.

    Attributes:
        gamma: How fast the kernel falls with the mean squared distance between inputs.
        cost: The penalty on errors, often called C.
        epsilon: Smaller errors cost nothing. In standard deviations of the target.
    """

    gamma: Positive | Literal["auto"]
    cost: Positive | Literal["auto"]
    epsilon: float | Literal["auto"]

    def __post_init__(self) -> None:
        if self.max_examples > MAX_EXAMPLES or (self.cost != "auto" and self.cost > MAX_COST):
            raise HeliocastError(
                f"That fit would take too long. Keep model.max_examples to {MAX_EXAMPLES:,} "
                f"at most, and model.cost to {MAX_COST:,}."
            )

    def example_limit(self, leads: int) -> int:
        """The work grows with the leads, and with the square of the examples."""
        return int(self.max_examples * min(FULL_SIZE_LEADS / leads, 1) ** 0.5)

    def tune(self, inputs: np.ndarray, lead: Lead) -> list[float]:
        """The gamma, cost and epsilon with the least cross-validated squared error."""
        gammas = GAMMAS if self.gamma == "auto" else [self.gamma]
        costs = COSTS if self.cost == "auto" else [self.cost]
        epsilons = EPSILONS if self.epsilon == "auto" else [self.epsilon]
        if "auto" not in (self.gamma, self.cost, self.epsilon):
            return [gammas[0], costs[0], epsilons[0]]
        evenly_spread = np.linspace(0, len(lead.rows) - 1, TUNING_EXAMPLES).astype(int)
        lead = lead.part(np.unique(evenly_spread))
        distances = squared_distances(inputs[lead.rows], inputs[lead.rows])
        losses: dict[tuple[float, ...], float] = defaultdict(float)
        for gamma, (past, later) in product(gammas, time_folds(len(lead.rows), self.task.leads)):
            kernel = np.exp(-gamma * distances[:, past])
            for cost, epsilon in product(costs, epsilons):
                weights, bias = _solve(kernel[past], lead.part(past), cost, epsilon)
                errors = kernel[later] @ weights + bias - lead.target[later]
                losses[gamma, cost, epsilon] += lead.weight[later] @ errors**2
        return list(min(losses, key=losses.__getitem__))

    def learn(self, inputs: np.ndarray, leads: list[Lead]) -> None:
        distances = squared_distances(inputs, inputs)
        weights = np.zeros((len(inputs), len(leads)))
        bias = np.zeros(len(leads))
        for number, lead in enumerate(leads):
            gamma, cost, epsilon = self.state["tuned"][number]
            kernel = np.exp(-gamma * distances[np.ix_(lead.rows, lead.rows)])
            weights[lead.rows, number], bias[number] = _solve(kernel, lead, cost, epsilon)
        # The first example is always kept, since a constant target has no support vectors.
        support = np.union1d(np.flatnonzero(weights.any(axis=1)), [0])
        self.state |= {"points": inputs[support], "weights": weights[support], "bias": bias}

    def apply(self, inputs: np.ndarray) -> np.ndarray:
        distances = squared_distances(inputs, self.state["points"])
        gammas = self.state["tuned"][:, 0]
        weights = self.state["weights"]
        outputs = np.empty((len(inputs), len(gammas)))
        for gamma in np.unique(gammas):
            outputs[:, gammas == gamma] = np.exp(-gamma * distances) @ weights[:, gammas == gamma]
        return (outputs + self.state["bias"])[..., None]


def _solve(kernel: np.ndarray, lead: Lead, cost: float, epsilon: float) -> tuple[np.ndarray, float]:
    """Fit one SVR. Gives each example's weight, zero but for the support vectors, and the bias."""
    from sklearn.svm import SVR

    fit = SVR(kernel="precomputed", C=cost, epsilon=epsilon)
    fit.fit(kernel, lead.target, sample_weight=lead.weight)
    weights = np.zeros(len(kernel))
    weights[fit.support_] = fit.dual_coef_[0]
    return weights, fit.intercept_[0]
