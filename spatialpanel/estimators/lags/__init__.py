from spatialpanel.estimators.method import Method


class EstimatedWeights(Method):
    pass
