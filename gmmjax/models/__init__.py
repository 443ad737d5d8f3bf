"""Ready-made moments and simulators. They are ordinary forms and models to the estimator."""

from gmmjax.models.asset_pricing import hansen_jagannathan, linear_sdf, portfolio_choice
from gmmjax.models.consumption import crra_euler, epstein_zin_euler, habit_euler, lognormal_economy
from gmmjax.models.panel.dynamic import DynamicPanel
from gmmjax.models.regression import linear_iv, logit, mean_variance, ols, poisson

__all__ = [
    "DynamicPanel",
    "crra_euler",
    "epstein_zin_euler",
    "habit_euler",
    "hansen_jagannathan",
    "linear_iv",
    "linear_sdf",
    "logit",
    "lognormal_economy",
    "mean_variance",
    "ols",
    "poisson",
    "portfolio_choice",
]
