"""`model=lasso`: a linear regression whose L1 penalty drops inputs that do not help.

It follows Ariga and Zheng.
"""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

import numpy as np

from heliocast.core.settings import Positive
from heliocast.models.regression import Lead, Regression, time_folds

log = logging.getLogger(__name__)

PENALTIES = np.geomspace(0.5, 0.0005, 16)  # the values that alpha=auto tries
# With about as many inputs as examples, weak penalties overfit and converge very slowly. So
# the weakest that is tried is this floor times the number of inputs per example.
PENALTY_FLOOR = 0.01


@dataclass(kw_only=True, eq=False)
class Lasso(Regression):
    """scikit-learn's LASSO for each lead. `alpha` is the penalty; `auto` cross-validates it."""

    alpha: Positive | Literal["auto"]

    def tune(self, inputs: np.ndarray, lead: Lead) -> list[float]:
        from sklearn.linear_model import LassoCV

        if self.alpha != "auto":
            return [self.alpha]
        inputs_per_example = inputs.shape[1] / len(lead.rows)
        weakest = PENALTY_FLOOR * min(inputs_per_example, 2)
        folds = time_folds(len(lead.rows), self.task.leads)
        search = LassoCV(alphas=PENALTIES[weakest <= PENALTIES], cv=folds)
        with _convergence_logged():
            search.fit(inputs[lead.rows], lead.target, sample_weight=lead.weight)
        return [search.alpha_]

    def learn(self, inputs: np.ndarray, leads: list[Lead]) -> None:
        from sklearn import linear_model

        with _convergence_logged():
            fits = [
                linear_model.Lasso(alpha, precompute=len(inputs) > inputs.shape[1]).fit(
                    inputs[lead.rows], lead.target, sample_weight=lead.weight
                )
                for lead, (alpha,) in zip(leads, self.state["tuned"], strict=True)
            ]
        self.state["weights"] = np.column_stack([fit.coef_ for fit in fits])
        self.state["intercept"] = np.array([fit.intercept_ for fit in fits])

    def apply(self, inputs: np.ndarray) -> np.ndarray:
        return (inputs @ self.state["weights"] + self.state["intercept"])[..., None]


@contextmanager
def _convergence_logged() -> Iterator[None]:
    """Turn scikit-learn's warnings of slow convergence into one line of the log."""
    from sklearn.exceptions import ConvergenceWarning

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        yield
    if any(each.category is ConvergenceWarning for each in caught):
        log.info("A LASSO fit stopped before it converged. A larger model.alpha converges sooner.")
