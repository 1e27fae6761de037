from spatialpanel.estimators.method import Method


class Regimes(Method):
    pass


class Expansion(Method):
    pass
