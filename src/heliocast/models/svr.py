"""Support vector regression with a radial basis kernel (Lauret et al.; Ariga and Zheng)."""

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

GAMMAS, COSTS, EPSILONS = (0.03, 0.15, 0.75), (0.3, 1.5, 7.5), (0.1, 0.5)
TUNING_EXAMPLES = 1500
MAX_EXAMPLES = 12_000  # the kernel matrix is then about 1 GB
MAX_COST = 1000


@dataclass(kw_only=True, eq=False)
class Svr(Regression):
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
        given = self.gamma, self.cost, self.epsilon
        gammas, *others = (
            grid if value == "auto" else (value,)
            for value, grid in zip(given, (GAMMAS, COSTS, EPSILONS), strict=True)
        )
        if "auto" not in given:
            return [gammas[0], *(grid[0] for grid in others)]
        lead = lead.part(np.unique(np.linspace(0, len(lead.rows) - 1, TUNING_EXAMPLES).astype(int)))
        distances = squared_distances(inputs[lead.rows], inputs[lead.rows])
        errors: dict[tuple[float, ...], float] = {}
        for gamma, (past, later) in product(gammas, time_folds(len(lead.rows), self.task.leads)):
            kernel = np.exp(-gamma * distances[:, past])
            for cost, epsilon in product(*others):
                weights, bias = _solve(kernel[past], lead.part(past), cost, epsilon)
                error = (
                    lead.weight[later] @ (kernel[later] @ weights + bias - lead.target[later]) ** 2
                )
                errors[gamma, cost, epsilon] = errors.get((gamma, cost, epsilon), 0) + error
        return list(min(errors, key=errors.__getitem__))

    def learn(self, inputs: np.ndarray, leads: list[Lead]) -> None:
        distances = squared_distances(inputs, inputs)
        weights, bias = np.zeros((len(inputs), len(leads))), np.zeros(len(leads))
        for number, lead in enumerate(leads):
            gamma, cost, epsilon = self.state["tuned"][number]
            kernel = np.exp(-gamma * distances[np.ix_(lead.rows, lead.rows)])
            weights[lead.rows, number], bias[number] = _solve(kernel, lead, cost, epsilon)
        support = np.union1d(np.flatnonzero(weights.any(axis=1)), [0])  # a flat target has none
        self.state |= {"points": inputs[support], "weights": weights[support], "bias": bias}

    def apply(self, inputs: np.ndarray) -> np.ndarray:
        distances = squared_distances(inputs, self.state["points"])
        gammas, weights = self.state["tuned"][:, 0], self.state["weights"]
        outputs = np.empty((len(inputs), len(gammas)))
        for gamma in np.unique(gammas):
            outputs[:, gammas == gamma] = np.exp(-gamma * distances) @ weights[:, gammas == gamma]
        return (outputs + self.state["bias"])[..., None]


def _solve(kernel: np.ndarray, lead: Lead, cost: float, epsilon: float) -> tuple[np.ndarray, float]:
    from sklearn.svm import SVR

    fit = SVR(kernel="precomputed", C=cost, epsilon=epsilon)
    fit.fit(kernel, lead.target, sample_weight=lead.weight)
    weights = np.zeros(len(kernel))
    weights[fit.support_] = fit.dual_coef_[0]
    return weights, fit.intercept_[0]
