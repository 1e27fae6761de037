from spatialpanel.estimators.method import Method


class SUR(Method):
    pass


def fit_system(call, method):
    raise NotImplementedError
