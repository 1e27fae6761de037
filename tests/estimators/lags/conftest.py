"""Simulated panels with several spatial lags or estimated weights, and their fits."""

import pytest
from dense.fitting import arguments, fitted, truth
from dense.lags import DenseLags
from dense.panels import skeleton, weights

import spatialpanel as sp


class Case:
    """``second`` is the kind of the matrix ``trade``; other keywords are those of `DenseLags`."""

    def __init__(self, n=20, periods=4, missing=0.0, kind="row", second="row", seed=0, **options):
        data = skeleton(n, periods, missing)
        data["x1"] *= 2
        named = {"trade": weights(second, n, seed=5)} if second else {}
        self.dense = dense = DenseLags(
            data, weights(kind, n), named=named, **{"lag": True, **options}
        )
        self.truth = truth(dense)
        if second:
            self.truth["lambda_trade"] = 0.25 / named["trade"].sum(axis=1).max()
        self.arguments = {**arguments(dense, sp.DistanceDecay), "W_named": named}
        if dense.decay is not None:
            value = 8.0 if dense.decay.get("kind") == "exponential" else 2.0
            names = ("decay", "decay_lambda", "decay_x1", "decay_rho")
            self.truth |= dict.fromkeys(names, value) | {"W(x1)": 2.0}
            settings = {"separate": dense.separate, **dense.decay}
            self.arguments["W"] = sp.EstimatedWeights(("east", "north"), **settings)
        self.data = dense.simulate(self.truth, seed)

    def fit(self, **changes):
        return sp.fit(**{**self.arguments, **changes})

    def solved(self, **changes):
        result = self.fit(**changes)
        return result, fitted(result)


@pytest.fixture(scope="session")
def case():
    return Case
