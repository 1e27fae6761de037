"""The seam between ``fit`` and the estimators."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.settings import Vcov
from spatialpanel.progress import watching


class Method:
    """A way to estimate, with its settings: what ``fit`` takes as ``method``."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The data columns that it needs beside the formula's."""
        return ()

    def estimate(self, model: Model, vcov: Vcov) -> Estimate:
        """Fit the model, or refuse it with the reason."""
        raise NotImplementedError

    def fit(self, model: Model, vcov: Vcov) -> Estimate:
        """``estimate``, remembering how, so that the result can be fitted again."""
        with watching():
            estimate = self.estimate(model, vcov)
        return replace(estimate, again=partial(self.fit, vcov=vcov))
