"""Stochastic programs: draws anywhere in a JAX function, each charged for the costs it reaches."""

from jaxmcgrad.graphs.estimate import estimate_program
from jaxmcgrad.graphs.explain import explain_credit
from jaxmcgrad.graphs.sites import sample
from jaxmcgrad.graphs.surrogates import surrogate

__all__ = ["estimate_program", "explain_credit", "sample", "surrogate"]
