"""What is known of each family: draw, density, path, weak derivative, symmetry."""

from jaxmcgrad.distributions.base import Distribution
from jaxmcgrad.distributions.bounded import Beta, Dirichlet, Uniform
from jaxmcgrad.distributions.categorical import Categorical, OneHotCategorical
from jaxmcgrad.distributions.foreign import adopt, is_distribution, name_of
from jaxmcgrad.distributions.location_scale import (
    Cauchy,
    Laplace,
    Logistic,
    LogNormal,
    MultivariateNormal,
    Normal,
    StudentT,
)
from jaxmcgrad.distributions.perturbed import Perturbed, perturb
from jaxmcgrad.distributions.positive import Exponential, Gamma, Weibull
from jaxmcgrad.distributions.trials import Bernoulli, Binomial, Geometric, Poisson

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Cauchy",
    "Dirichlet",
    "Distribution",
    "Exponential",
    "Gamma",
    "Geometric",
    "Laplace",
    "LogNormal",
    "Logistic",
    "MultivariateNormal",
    "Normal",
    "OneHotCategorical",
    "Perturbed",
    "Poisson",
    "StudentT",
    "Uniform",
    "Weibull",
    "adopt",
    "is_distribution",
    "name_of",
    "perturb",
]
