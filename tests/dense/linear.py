"""The exact mean and covariance of a draw that is linear in standard normal numbers."""

import numpy as np


class Scripted:
    """A generator whose normal numbers are all zero, but for a 1 at one place in their order."""

    def __init__(self, place=-1):
        self.place, self.used = place, 0

    def standard_normal(self, shape):
        size = int(np.prod(shape))
        self.used += size
        return (np.arange(self.used - size, self.used) == self.place).astype(float).reshape(shape)

    def random(self, shape):
        return np.zeros(shape)


def moments(draw):
    counter = Scripted()
    mean = draw(counter)
    root = np.array([draw(Scripted(place)) - mean for place in range(counter.used)])
    return mean, root.T @ root
