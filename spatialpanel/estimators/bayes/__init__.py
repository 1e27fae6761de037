"""Markov chain Monte Carlo, and marginal likelihoods."""

from spatialpanel.estimators.bayes.settings import Bayes

__all__ = ["Bayes"]
