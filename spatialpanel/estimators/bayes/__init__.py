from spatialpanel.estimators.method import Method


class Bayes(Method):
    pass
