"""Weights of every awkward kind, as dense arrays."""

import numpy as np
import pytest


def standardised(A):
    sums = A.sum(axis=1, keepdims=True)
    return A / np.where(sums == 0, 1, sums)


def lattice(side, queen=False):
    path, eye = np.eye(side, k=1) + np.eye(side, k=-1), np.eye(side)
    return np.kron(path, eye) + np.kron(eye, path) + queen * np.kron(path, path)


def distances(n):
    points = np.random.default_rng(n).random((n, 2))
    D = np.linalg.norm(points[:, None] - points, axis=-1)
    np.fill_diagonal(D, np.inf)
    return D


def nearest(n, k):
    D = distances(n)
    return (np.sort(D, axis=1)[:, [k - 1]] >= D).astype(float)


def network(n, share, signed=False):
    rng = np.random.default_rng(n)
    A = (rng.random((n, n)) < share) * rng.uniform(-1 if signed else 0.1, 1, (n, n))
    np.fill_diagonal(A, 0)
    return A


def star(n):
    A = np.eye(n, k=1)
    A[0, 1:] = 1
    return A + A.T


WEIGHTS = {
    "rook": lambda: standardised(lattice(21)),
    "queen": lambda: standardised(lattice(21, queen=True)),
    "small queen": lambda: standardised(lattice(7, queen=True)),
    "binary": lambda: lattice(21, queen=True),
    "binary rook": lambda: lattice(21),
    "islands": lambda: standardised((distances(420) < 0.045).astype(float)),
    "hub": lambda: standardised(star(410)),
    "inverse distance": lambda: 1 / distances(210),
    "standardised inverse distance": lambda: standardised(1 / distances(210) ** 2),
    "equal": lambda: standardised(1 - np.eye(30)),
    "nearest": lambda: standardised(nearest(410, 5)),
    "small nearest": lambda: standardised(nearest(40, 3)),
    "directed": lambda: network(410, 0.008),
    "signed": lambda: network(230, 0.02, signed=True),
    "signed symmetric": lambda: (lambda A: A + A.T)(network(410, 0.005, signed=True)),
    "cycle": lambda: np.roll(np.eye(211), 1, axis=1),
    "nilpotent": lambda: np.triu(network(410, 0.01)),
    "zero": lambda: np.zeros((5, 5)),
    "one unit": lambda: np.zeros((1, 1)),
    "pair": lambda: np.array([[0, 2.0], [0.5, 0]]),
}


@pytest.fixture(scope="session")
def weights():
    """``weights(name)`` is that matrix."""
    return lambda name: WEIGHTS[name]()


@pytest.fixture(params=WEIGHTS, scope="module")
def W(request):
    return WEIGHTS[request.param]()
