from spatialpanel.estimators.method import Method


class RandomCoefficients(Method):
    pass
