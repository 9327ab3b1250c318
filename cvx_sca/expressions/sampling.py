"""Samples of CVXPY Parameters, held as a structured array with a field for each Parameter."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import cast

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvx_sca.arrays import HERMITIAN_TOLERANCE, Array, adjoint, finite, frozen, real
from cvx_sca.errors import InputError
from cvx_sca.expressions.tape import with_constants
from cvx_sca.problems.sources import Source

Sample = Mapping[cp.Parameter, ArrayLike]
"""Values by Parameter."""


class Sampling:
    """Reads values for `parameters`, and makes their `source` from a sampler, a table or neither."""

    def __init__(
        self,
        parameters: Sequence[cp.Parameter],
        sampler: Callable[[np.random.Generator], Sample] | None,
        table: Sample | Sequence[Sample] | None,
    ) -> None:
        self.parameters, self._sampler = parameters, sampler
        fields = [(str(p.id), complex if p.is_complex() else float, p.shape) for p in parameters]
        self._dtype = np.dtype(fields or [("nothing", float, ())])
        if sampler is not None and table is not None:
            raise InputError("give either a sampler or a table of samples, not both")
        if sampler is None:
            self.source = Source.from_table(self.read("samples", {} if table is None else table))
        elif callable(sampler):
            self.source = Source(self._draw, self._dtype.itemsize)
        else:
            raise InputError(
                f"sampler must be a function of a random generator, got {type(sampler).__name__}"
            )

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        assert self._sampler is not None
        return self._stack("the sampler's sample", (self._sampler(rng) for _ in range(count)), count)

    def _stack(self, name: str, samples: Iterable[object], count: int) -> Array:
        rows = np.zeros(count, self._dtype)
        columns = {parameter: rows[str(parameter.id)] for parameter in self.parameters}
        for row, sample in enumerate(samples):
            ready = isinstance(sample, dict) and all(
                type(value := sample.get(p)) is np.ndarray and value.dtype == column.dtype
                for p, column in columns.items()
            )  # Then it is enough to check the numbers all at once, which is far quicker.
            values = cast(Sample, sample) if ready else self._values(name, sample)
            for parameter, column in columns.items():
                if (shape := np.shape(values[parameter])) != column.shape[1:]:
                    raise InputError(f"{name} gives {parameter} shape {shape}; expected {parameter.shape}")
                column[row] = values[parameter]
        if not np.isfinite(rows.view(float)).all():
            self._values(name, columns)  # It raises the error.
        return self._checked(name, rows)

    def read(self, name: str, sample: object) -> Array:
        """A list of samples; or one dict, in which each value is fixed or has a leading axis of samples."""
        if isinstance(sample, list | tuple) and sample:
            return self._stack(name, sample, len(sample))
        values, counts = self._values(name, sample), set()
        for parameter, value in values.items():
            if value.shape != parameter.shape and (value.shape[1:] != parameter.shape or not value.size):
                raise InputError(
                    f"{name} gives {parameter} shape {value.shape}; "
                    f"expected {parameter.shape}, or a stack of them"
                )
            counts |= {len(value)} if value.ndim > parameter.ndim else set()
        if len(counts) > 1:
            raise InputError(f"{name} has stacks of different lengths: {sorted(counts)}")
        rows = np.zeros(max(counts, default=1), self._dtype)
        for parameter, value in values.items():
            rows[str(parameter.id)] = value
        return self._checked(name, rows)

    def _values(self, name: str, sample: object) -> dict[cp.Parameter, Array]:
        if not isinstance(sample, Mapping) or not all(isinstance(key, cp.Parameter) for key in sample):
            raise InputError(f"{name} must be a dict from CVXPY Parameters to values")
        for parameter in self.parameters:
            if parameter not in sample:
                raise InputError(
                    f"{name} leaves the Parameter {parameter} unset. Every Parameter of the costs needs a "
                    "value from `sampler` or `samples`; its own .value is never read"
                )
        return {
            p: (finite if p.is_complex() else real)(f"{p.name()} in {name}", sample[p])
            for p in self.parameters
        }

    def _checked(self, name: str, rows: Array) -> Array:
        """Which terms are convex rests on the Parameters' attributes, so the values must have them."""
        for parameter in self.parameters:
            for attribute, excess in EXCESSES.items():
                if parameter.attributes[attribute]:
                    values = rows[str(parameter.id)]
                    if np.max(excess(values)) > HERMITIAN_TOLERANCE * np.abs(values).max():
                        raise InputError(f"{name} does not fit {parameter}, which is declared {attribute}")
        return rows

    def leaves(self, rows: Array) -> dict[int, Array]:
        """The samples as a `Tape` takes them."""
        return {parameter.id: rows[str(parameter.id)] for parameter in self.parameters}

    def filled(self, expression: cp.Expression) -> cp.Expression:
        """The expression with constants for its Parameters if there is only one sample; or else as it is."""
        table = self.source.table
        if table is None or len(table) > 1:
            return expression
        return with_constants(expression, {leaf: values[0] for leaf, values in self.leaves(table).items()})

    def by_parameter(self, rows: Array) -> dict[cp.Parameter, Array]:
        """One row, or several, as users know them; read-only."""
        return {p: frozen(p.name(), v := rows[str(p.id)], np.shape(v)) for p in self.parameters}


def _indefinite(matrices: Array) -> float:
    return max(-np.linalg.eigvalsh(matrices).min(), np.abs(matrices - adjoint(matrices)).max())


EXCESSES: dict[str, Callable[[Array], Array | float]] = {
    "nonneg": np.negative,
    "pos": np.negative,
    "nonpos": np.positive,
    "neg": np.positive,
    "imag": lambda values: np.abs(values.real),
    "symmetric": lambda values: np.abs(values - values.mT),
    "hermitian": lambda values: np.abs(values - adjoint(values)),
    "diag": lambda values: np.abs(values * (1 - np.eye(values.shape[-1]))),
    "PSD": _indefinite,
    "NSD": lambda values: _indefinite(-values),
}
