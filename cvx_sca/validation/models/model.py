"""A user's model, which is one problem or a function from a size to a problem; and their own cases of it."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_sca.arrays import Shape
from cvx_sca.errors import InputError, choose
from cvx_sca.validation.models.parameters import checked
from cvx_sca.validation.models.statement import OwnValues, Statement, Values

SIZES = (5, 3, 8, 2, 1)
"""The sizes that the cases take in turn. One for which the user's function raises is left out."""
SEARCHED = 32
"""The size of a user's own case is sought up to here, and among the lengths of its arrays."""


class Model:
    """The problem at each size, compiled when it is first needed. A single problem has the size 0."""

    def __init__(self, model: cp.Problem | Callable[[int], cp.Problem]) -> None:
        self._source, self._error = model, ""
        self._problems: dict[int, cp.Problem | None] = {}
        self._statements: dict[int, Statement] = {}
        self.sizes = [size for size in (SIZES if callable(model) else (0,)) if self.problem(size)]
        if not self.sizes:
            raise InputError(f"the model must be a function from a size to a cp.Problem, but {self._error}")
        self.statement = self.at(self.sizes[0])

    def problem(self, size: int) -> cp.Problem | None:
        """The user's problem; None if there is none of this size."""
        if size not in self._problems:
            try:
                found = self._source(size) if callable(self._source) else self._source
                error = f"returned a {type(found).__name__}"
            except Exception as raised:
                found, error = None, f"raised {type(raised).__name__}: {raised}"
            self._problems[size] = found if isinstance(found, cp.Problem) else None
            self._error = self._error or f"for the size {size} it {error}"
        return self._problems[size]

    def at(self, size: int) -> Statement:
        """The compiled problem of a size that has one."""
        if size not in self._statements:
            self._statements[size] = Statement(self.problem(size), size)
        return self._statements[size]

    def read(self, origin: str, given: object, squeezed: bool = False) -> tuple[Statement, Values]:
        """A dict by Parameter or by name, checked. A Parameter that it leaves out keeps its own value.

        With `squeezed`, axes of length 1 may be missing or added, as they are by MATLAB.
        """
        if not isinstance(given, Mapping):
            raise InputError(f"{origin} must be a dict of the Parameters' values, got {type(given).__name__}")
        try:
            named = {key.name() if isinstance(key, cp.Parameter) else key: v for key, v in given.items()}
            for name in named:
                choose("Parameter", name, self.statement.parameters)
            statement, values = self.at(self._size(named, squeezed)), OwnValues()
            for name, leaf in statement.parameters.items():
                if (value := named.get(name, leaf.value)) is None:
                    raise InputError(f"there is no value for {name}")
                if squeezed and long_axes(np.shape(value)) == long_axes(leaf.shape):
                    value = np.reshape(value, leaf.shape)
                values[name] = checked(name, leaf, value)
                if not squeezed:
                    values.given[name] = (
                        np.array(value) if isinstance(value, list | tuple) else deepcopy(value)
                    )
        except ValueError as error:
            raise InputError(f"{origin}: {error}") from None
        return statement, values

    def _size(self, named: Mapping[str, Any], squeezed: bool) -> int:
        if not callable(self._source):
            return 0
        seen = long_axes if squeezed else tuple
        shapes = {name: seen(np.shape(value)) for name, value in named.items()}
        for size in (*(n for shape in shapes.values() for n in shape), *self.sizes, *range(1, SEARCHED + 1)):
            problem = self.problem(size)
            if problem and shapes.items() <= {p.name(): seen(p.shape) for p in problem.parameters()}.items():
                return size
        raise InputError(f"no size of the model has Parameters of the shapes {shapes}")


def long_axes(shape: Shape) -> Shape:
    """The shape without its axes of length 1."""
    return tuple(length for length in shape if length != 1)
