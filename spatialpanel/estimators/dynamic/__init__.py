"""Estimators."""

from spatialpanel.estimators.method import Method


class DynamicML(Method):
    pass
