"""A network with extra constraints or minimum rates, in the normal form. The network supplies the rates."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Protocol

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvx_sca.arrays import Array
from cvx_sca.convex.product import ProductSet
from cvx_sca.errors import InputError
from cvx_sca.expressions.derivatives import HESSIAN_SAMPLES
from cvx_sca.nonlinear.cones import Matrix
from cvx_sca.nonlinear.model import Local, positive
from cvx_sca.problems.base import FeasibleSet, Linearisation
from cvx_sca.problems.sources import Samples
from cvx_sca.programs.constraints import read_constraint
from cvx_sca.programs.normal_form import Instance, NormalForm

STEP, STIFF = 1e-6, 1e3
"""The Hessian is a difference of gradients, over this fraction of the length that changes a rate by a nat. If
it curves more than STIFF over the variables' extents, it is taken again along its own eigenvectors, each with
its own length: beside a null, one length cannot serve all directions."""
SKETCH = 20
"""So many random directions are tried, to see whether the Hessian has a low rank."""


class Rated(Protocol):
    """What the normal form needs of a network."""

    weights: Array
    minimum_rates: Array | None
    feasible_set: FeasibleSet

    def linearise(self, x: Array, samples: Samples) -> Linearisation: ...


class NetworkForm(NormalForm):
    """minimise −Σ_k w_k·r_k subject to r_k − minimum_k ≥ 0, for the ergodic rates r.

    The Lagrangian is then a weighted sum-rate, whose gradient the network knows.
    """

    def __init__(self, network: Rated, space: ProductSet) -> None:
        self.network, self.space, rates, demands = network, space, network.minimum_rates, []
        self.demanding = np.zeros(0, int) if rates is None else np.flatnonzero(rates)
        if rates is not None:  # A user without a demand has the row 1 ≥ 0.
            demands = [read_constraint("minimum_rates", cp.Constant(np.where(rates > 0, rates, -1.0)) <= 0)]
            vars(demands[0]).update(text="each user's rate >= its minimum", averaged=True)
        usual = space.inward(space.uniform())
        super().__init__(
            space.coordinates, cp.Constant(0.0), space.comparisons(), demands, lambda _: {}, usual
        )

    def on(self, samples: Samples) -> Instance:
        return NetworkInstance(self, samples)

    def weighted(self, x: Array, weights: Array, samples: Samples) -> tuple[Array, Array]:
        """The users' rates, and the gradient of their weighted sum; NaN where they have no value."""
        network = copy(self.network)
        network.weights = weights
        try:
            with np.errstate(all="ignore"):
                local = network.linearise(self.space.outward(x), samples)
        except (InputError, np.linalg.LinAlgError):
            return np.full(len(weights), np.nan), np.full(len(x), np.nan)
        return local.user_rates, self.space.inward(local.gradient)


class NetworkInstance(Instance):
    """The network on fixed samples."""

    form: NetworkForm

    def at(self, v: Array) -> Local:
        return _WithRates(self, super().at(v))

    def linear_rows(self) -> tuple[Matrix, Array]:
        """A and b in rows = Ax + b, without the rates. Both are 0 for a curved row, or one in a cone."""
        layout, linear = self.layout, np.isin(np.arange(-1, self.cones.size), self.cones.pattern[0])
        curved = [mixing for kind, (mixing, _) in layout.mixing.items() if kind != "affine"]
        for part in (layout.matrix[:, self.size :], *curved):
            linear &= abs(part).sum(axis=1) == 0
        matrix = sparse.diags_array(1.0 * linear) @ layout.matrix
        return matrix[1:, : self.size], (linear * layout.offset)[1:]


class _WithRates(Local):
    """The constraints at a point, and the rates. The demands are the first rows."""

    def __init__(self, model: NetworkInstance, rest: Local) -> None:
        self._model, self._form, self._rest, self.v = model, model.form, rest, rest.v
        self._x, self._weights, users = rest.v[: model.size], model.form.network.weights, model.form.demanding
        rates, self._gradient = model.form.weighted(self._x, self._weights, model.samples)
        self.cost, self.rows = -float(self._weights @ rates), rest.rows.copy()
        self.rows[users] += rates[users]

    def _padded(self, matrix: Array, like: Matrix) -> Matrix:
        """The matrix in the upper left corner of one like the other."""
        padded = sparse.csr_array(matrix)
        padded.resize(like.shape)
        return like + (padded if sparse.issparse(like) else padded.toarray())

    @cached_property
    def slopes(self) -> tuple[Array, Matrix]:
        (gradient, jacobian), form, each = self._rest.slopes, self._form, np.eye(len(self._weights))
        rates = np.zeros((len(each) if len(form.demanding) else 0, form.size))
        for user in form.demanding:
            rates[user] = form.weighted(self._x, each[user], self._model.samples)[1]
        return gradient - np.pad(self._gradient, (0, len(gradient) - form.size)), self._padded(
            rates, jacobian
        )

    def terms(self, y: Array) -> Array:
        return np.maximum(super().terms(y), self._rest.terms(y))

    def hessian(self, y: Array, weight: float = 1.0) -> Matrix:
        form, x, weights, samples = self._form, self._x, weight * self._weights, self._model.samples
        weights[form.demanding] += y[form.demanding].clip(min=0.0)
        some = np.ascontiguousarray(samples[:: -(-len(samples) // HESSIAN_SAMPLES)])
        here, extents = form.weighted(x, weights, some)[1], self._model.extents(self.v)[: len(x)]
        with np.errstate(all="ignore"):
            nat = self._weights.max() / self._model.magnitudes(self.slopes[0])[: len(x)]

        def along(steps: Array) -> Array:
            """SᵀHS for the steps in the columns of S."""

            def turns(rows: Array) -> Array:
                moved = [form.weighted(x + steps @ row, weights, some)[1] for row in rows]
                return np.nan_to_num(here - np.array(moved)) @ steps

            return _from_products(turns, len(x))

        lengths = STEP * np.minimum(positive(nat, extents), extents) / extents
        scaled = along(np.diag(lengths * extents)) / np.outer(lengths, lengths)
        if np.abs(scaled).max() > STIFF:
            values, axes = np.linalg.eigh(scaled)
            lengths = 10 * STEP / np.sqrt(np.abs(values).clip(min=1.0))
            scaled = (axes / lengths) @ along(extents[:, None] * axes * lengths) @ (axes / lengths).T
        return self._padded(scaled / np.outer(extents, extents), self._rest.hessian(y, weight))

    @property
    def sizes(self) -> Array:
        return self._rest.sizes

    def at_kink(self, y: Array) -> bool:
        return self._rest.at_kink(y)


def _from_products(times: Callable[[Array], Array], size: int) -> Array:
    """A symmetric matrix, from its products with rows. With many antennas its rank is low, and a few random
    rows find its range (Halko, Martinsson and Tropp, SIAM Review 53, 2011)."""
    basis = np.eye(size)
    if size > 3 * SKETCH:
        _, values, rows = np.linalg.svd(times(np.random.default_rng(0).normal(size=(SKETCH, size))), False)
        if (rank := int((values > 10 * STEP * values[0]).sum())) < 0.8 * SKETCH:
            basis = rows[: max(rank, 1)]
    core = times(basis) @ basis.T
    return basis.T @ (core + core.T) @ basis / 2
