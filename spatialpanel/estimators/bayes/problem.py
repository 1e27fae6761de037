"""From a model and its priors to the sampler's tables.

The likelihood is the one that ML maximises, so its conventions hold. Under ``correction="auto"``
it is that of the rows with the fixed effects transformed away, which is what a flat prior on
their reduced form, (I − λW)⁻¹α, gives.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product

import numpy as np
from scipy import linalg

from spatialpanel._core.likelihood import triangle
from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.axes import Axis, Interval, Ratio
from spatialpanel.estimators.bayes.dynamics import stabilised, stable_region
from spatialpanel.estimators.bayes.lancaster import Lancaster, memory
from spatialpanel.estimators.bayes.scope import has_nickell_bias
from spatialpanel.estimators.bayes.student import Rows, absorbs_filter, student_rows
from spatialpanel.estimators.bayes.target import (
    NO_MEMORY,
    Region,
    Span,
    Table,
    Target,
    Tilt,
    coordinates,
    pack,
)
from spatialpanel.estimators.dynamic.chart import Chart
from spatialpanel.estimators.dynamic.recentred import _root
from spatialpanel.estimators.dynamic.responses import Responses
from spatialpanel.estimators.dynamic.roots import main_lag
from spatialpanel.estimators.dynamic.surface import Surface
from spatialpanel.estimators.dynamic.terms import Dynamics, NotLinear, dynamics
from spatialpanel.estimators.jacobian import AdjustedJacobian
from spatialpanel.estimators.likelihood import Likelihood, maximise
from spatialpanel.estimators.model import Model

#: Beyond this many units W's whole range is sought only if the estimate is near an end.
_WIDE_UNITS = 20_000
#: A peak of the likelihood this far below the highest holds no probability worth drawing.
_NEGLIGIBLE = 15.0

Normal = tuple[float, float]


class Problem:
    """One posterior. ``priors`` has a mean and standard deviation by position in the model's
    parameters, and one past the last for σ². ``innovations`` is as in `Bayes`."""

    def __init__(
        self,
        model: Model,
        priors: Mapping[int, Normal],
        innovations: str | float,
        wide: bool = False,
    ) -> None:
        self.model, self._priors, self._innovations = model, priors, innovations
        self.student, design = innovations != "normal", model.design
        self._terms = _linear_terms(model) if model.design.dynamic else None
        self.peak = maximise(model)
        surface = Surface(self.peak)
        if wide or design.panel.n_units <= _WIDE_UNITS:
            self.likelihood = Likelihood(model, self.peak.sample, True)
        else:
            self.likelihood = surface.likelihood
        k, self.linear = len(design.columns), surface.linear
        sliced = [j for j, c in enumerate(design.columns) if c.dynamic or j in priors]
        flat = sorted(
            set(range(k)) - set(sliced), key=lambda j: (not design.columns[j].intercept, j)
        )
        #: The triangle's columns, as positions in [X, Wy, y].
        self.order = np.array([*flat, *sliced, *range(k, self.linear + 1)], dtype=np.int64)
        self.flat = len(flat)
        # With Student's errors the variance ratios are drawn beside the effects.
        skipped = len(design.random) * self.student
        self.axes = self.likelihood.axes[skipped:]
        theta = np.arange(self.linear + skipped, len(model.parameters))
        #: Those of v in the model's parameters.
        self.positions = np.concatenate([theta, self.order[self.flat : -1]]).astype(np.int64)
        self.lag = None if self.likelihood.lag is None else self.likelihood.lag.axis
        #: Whether the scores, less any bias from the fixed effects, have a root.
        self.peaked = True
        self._values, self._biased = surface.start, None
        if self._terms is not None and model.restricted and has_nickell_bias(model):
            lag = main_lag(model, self._terms)
            responses = Responses(model, self._terms, lag)
            self._values, self.peaked = _root(surface, responses, Chart(surface.free, None))
            self._biased = responses, memory(model, lag)
        self._jacobians: dict[float, float] = {}
        if model.n_effective - self.linear < 5:
            raise ModelError(
                f"The model leaves {model.n_effective - self.linear} degrees of freedom, and the "
                "posterior has standard deviations only from 5 on. Use fewer terms or more data."
            )

    @cached_property
    def tabled(self) -> list[tuple[int, Axis]]:
        """The entries of v that index a table, with their axes."""
        last = [] if self.lag is None else [(len(self.positions) - 1, self.lag)]
        return [*enumerate(self.axes), *last]

    @cached_property
    def region(self) -> Region:
        if self._terms is None:
            return Region.everywhere(len(self.positions))
        return stable_region(self.model, self._terms, self.positions)

    @cached_property
    def centre(self) -> Floats:
        """The estimate that ignores the priors, as v."""
        return self._point(self._values)

    @cached_property
    def guess(self) -> Floats:
        """The estimate and the normal priors, weighted by their precisions."""
        prior, data = self._normal, self._precision(self.centre)
        if not prior.precision.any():
            return self.centre
        pull = prior.linear + data @ (self.centre - prior.centre)
        return self._within(prior.centre + _inverse(data + prior.precision) @ pull)

    @cached_property
    def start(self) -> Floats:
        if self._terms is None:
            return self.guess
        return stabilised(self.region, self.lag, self.guess)

    @cached_property
    def lancaster(self) -> Lancaster | None:
        if self._biased is None:
            return None
        values, count = self._values.copy(), len(self.axes)
        values[self.positions[count:]] = self.start[count:]
        return Lancaster.of(*self._biased, self.region, self.positions, values, self.start)

    @cached_property
    def jumps(self) -> Floats:
        """From the likelihood's highest peak to each of its rivals."""
        peak = self.peak
        places = [(peak.lam, peak.theta)]
        places += [(lam, theta) for llf, lam, theta in peak.rivals if llf > peak.llf - _NEGLIGIBLE]
        points = np.array([self._point(self._profiled(*place)) for place in places])
        return points[1:] - points[0]

    @cached_property
    def tilt(self) -> Tilt:
        prior = self._normal
        linear, precision = prior.linear.copy(), prior.precision.copy()
        # The share of a level's mean that is noise, 1/(1 + size · ratio) = exp(−x), is uniform.
        linear[[j for j, axis in enumerate(self.axes) if isinstance(axis, Ratio)]] = -1.0
        if (rest := self.lancaster) is not None:
            linear += rest.gradient + rest.hessian @ (prior.centre - rest.point)
            precision -= rest.hessian
        return Tilt(prior.centre, linear, precision)

    def first_spans(self) -> tuple[Span, ...]:
        """A guess at the posterior's reach. The spacing makes interpolation good to about 0.001:
        the log posterior is analytic within about π of each real x, and of the size of n."""
        step = min(0.6, (2.0 / self.model.design.panel.n_rows) ** (1 / 6))
        peaks, spans = np.vstack([self.start, self.start + self.jumps]), []
        for j, axis in self.tabled:
            x = np.array([_inside(axis, entry) for entry in peaks[:, j]])
            reach = 10 * self._deviation(axis)
            spans.append(Span.over(axis, step, x.min() - reach, x.max() + reach))
        return tuple(spans)

    def first_covariance(self) -> Floats:
        """A guess at that of v."""
        prior = self._normal.precision
        return _inverse(self._precision(self.start) + prior)

    def target(self, spans: Sequence[Span]) -> Target:
        over_theta, over_lam = spans[: len(self.axes)], spans[len(self.axes) :]
        points = [np.array(x) for x in product(*(span.nodes for span in over_theta))]
        shape = scale = 0.0
        if prior := self._priors.get(len(self.model.parameters)):
            shape = 2.0 + (prior[0] / prior[1]) ** 2
            scale = prior[0] * (shape - 1.0)
        jacobian = [self._jacobian(x) for span in over_lam for x in span.nodes] or [0.0]
        rows = self._rows if self.student else None
        n = self.model.n_effective if rows is None else len(rows.plain)
        return Target(
            jacobian=Table.of(over_lam, jacobian),
            errors=Table.of(over_theta, [self._errors(x) for x in points]),
            tilt=self.tilt,
            region=self.region,
            flat=self.flat,
            df=n - self.flat + 2 * shape,
            shape=shape,
            scale=scale,
            rows=rows,
            memory=NO_MEMORY if self.lancaster is None else self.lancaster.memory,
        )

    def exact(self, point: Floats) -> float:
        """The target's log density at one v, without interpolation."""
        spans = [Span.at(axis, float(coordinates(axis, point[j]))) for j, axis in self.tabled]
        return float(self.target(spans).densities(point[None])[0])

    def parameters(self, draws: Floats) -> Floats:
        """The sampler's draws as the model's parameters, σ² and, for Student's errors, ν."""
        count, size = len(self.axes), len(self.model.parameters)
        out = np.empty((*draws.shape[:-1], size + 1 + self.student))
        for j, axis in enumerate(self.axes):
            plain = isinstance(axis, Interval)
            values = draws[..., j] if plain else np.vectorize(axis.value)(draws[..., j])
            out[..., self.positions[j]] = values
        out[..., self.order[:-1]] = draws[..., count : count + self.linear]
        out[..., size] = draws[..., count + self.linear]
        if self.student:  # The sampler has the squared scale, and φ relative to that.
            nu = out[..., -1] = draws[..., -1]
            out[..., size] *= nu / (nu - 2)
            ratios = draws[..., count + self.linear + 1 : -1] * (1 - 2 / nu)[..., None]
            out[..., self.linear : size - count] = ratios
        return out

    @cached_property
    def _rows(self) -> Rows:
        nu = None if isinstance(self._innovations, str) else self._innovations
        return student_rows(self.peak, self.order, self._values[self.order[:-1]], nu)

    @cached_property
    def _normal(self) -> Tilt:
        """The normal priors. One that is tighter than the likelihood is written about its own
        mean: about the estimate, its terms would be so large that rounding hid the rest."""
        centre, data = self.centre.copy(), self._precision(self.centre).diagonal()
        means, precision, axes = centre.copy(), np.zeros(len(centre)), dict(self.tabled)
        for j, position in enumerate(self.positions.tolist()):
            if position in self._priors:
                means[j], deviation = self._priors[position]
                precision[j] = deviation**-2
                if isinstance(axis := axes.get(j), Interval):
                    _check_reaches(self.model.parameters[position].name, means[j], deviation, axis)
        centre = np.where(precision > data, means, centre)
        return Tilt(centre, precision * (means - centre), np.diag(precision))

    def _precision(self, point: Floats) -> Floats:
        """A guess at the likelihood's precision of v."""
        count, size = len(self.axes), len(self.positions)
        r = self._arranged(self.peak.triangle)[self.flat : -1, self.flat : -1]
        precision = np.zeros((size, size))
        precision[count:, count:] = r.T @ r / self.peak.sigma2
        for j, axis in self.tabled:
            slope = axis.slope(_inside(axis, point[j])) if isinstance(axis, Interval) else 1.0
            precision[j, j] += (self._deviation(axis) * slope) ** -2
        return precision

    def _deviation(self, axis: Axis) -> float:
        """The usual posterior standard deviation of x."""
        size = axis.size if isinstance(axis, Ratio) else 4.0
        return min(1.0, 1.5 * (max(size, 1.0) / self.model.design.panel.n_rows) ** 0.5)

    def _point(self, values: Floats) -> Floats:
        point = values[self.positions]
        for j, axis in self.tabled:
            point[j] = point[j] if isinstance(axis, Interval) else axis.coordinate(point[j])
        return self._within(point)

    def _within(self, point: Floats) -> Floats:
        point = point.copy()
        for j, axis in self.tabled:
            x = _inside(axis, point[j])
            point[j] = axis.value(x) if isinstance(axis, Interval) else x
        return point

    def _profiled(self, lam: float, theta: Floats) -> Floats:
        """The parameters, with β at its best for λ and θ."""
        x = [axis.coordinate(t) for axis, t in zip(self.likelihood.axes, theta, strict=True)]
        r, k = self._reduced(np.array(x))[0], len(self.model.design.columns)
        lams = [lam] * (self.lag is not None)
        right = r[:k, k:] @ np.append(np.negative(lams), 1.0)
        return np.concatenate([linalg.solve_triangular(r[:k, :k], right) if k else [], lams, theta])

    def _reduced(self, x: Floats) -> tuple[Floats, float]:
        r, logdet = self.likelihood.reduced(x)
        if r is None:
            raise ModelError(
                "The posterior reaches values at which the error covariance is singular. Use a "
                "simpler error structure, or a prior that keeps rho away from its limits."
            )
        return r, logdet

    def _arranged(self, r: Floats) -> Floats:
        """The triangle in the sampler's order. A positive diagonal makes it smooth in θ."""
        r = triangle(np.asfortranarray(r[:, self.order]))
        return r * np.sign(r.diagonal())[:, None]

    def _jacobian(self, x: float) -> float:
        if x not in self._jacobians:
            term = self.likelihood.lag
            assert term is not None
            lam = term.axis.value(x)
            if isinstance(term, AdjustedJacobian):
                found = term.height(lam, self.peak.covariance)
            else:  # As ``height``, without the factorisations for its derivatives.
                found = term.share * term.lag.logdet(lam)
                found -= term.lost and term.lost * np.log1p(-lam * (term.lag.row_sum or 0.0))
            self._jacobians[x] = found
        return self._jacobians[x]

    def _errors(self, x: Floats) -> Floats:
        """L(θ), which has the determinant of the integrated coefficients, and the triangle."""
        term, total = self.likelihood.filter, 0.0
        if term is not None:
            j = 0 if self.student else self.model.errors.position("rho") or 0
            share = term.share
            if self.student:
                share = 1.0 - absorbs_filter(self.model) / self.model.design.panel.n_periods
            total = share * term.lag.logdet(self.axes[j].value(x[j]))
        if self.student:
            return np.array([total])
        r, logdet = self._reduced(x)
        r = self._arranged(r)
        return pack(total - logdet / 2 - np.log(r.diagonal()[: self.flat]).sum(), r)


def _inverse(precision: Floats) -> Floats:
    """Whatever the scales."""
    scale = np.outer(*[precision.diagonal() ** -0.5] * 2)
    return np.linalg.inv(precision * scale + 1e-12 * np.eye(len(scale))) * scale


def _check_reaches(name: str, mean: float, deviation: float, axis: Interval) -> None:
    if not axis.lower - 5 * deviation < mean < axis.upper + 5 * deviation:
        raise ModelError(
            f"The prior for {name!r}, with mean {mean:g} and s.d. {deviation:g}, lies outside its "
            f"range of {axis.lower:.4g} to {axis.upper:.4g}. Move the mean inside."
        )


def _inside(axis: Axis, entry: float) -> float:
    """The x of an entry of v, kept off the ends, which the last node may fall short of."""
    if isinstance(axis, Interval):
        width = axis.upper - axis.lower
        entry = min(max(entry, axis.lower + 1e-12 * width), axis.upper - 1e-12 * width)
    low, high = axis.limits
    low += 0.01 if isinstance(axis, Ratio) else 0.61
    return float(np.clip(coordinates(axis, np.asarray(entry)), low, high - 0.61))


def _linear_terms(model: Model) -> Dynamics:
    try:
        return dynamics(model.design)
    except NotLinear as reason:
        raise NotLinear(
            f"{reason} So the prior has no stable region to keep to: use "
            "method=DynamicML('jackknife') or method='gmm'."
        ) from None
