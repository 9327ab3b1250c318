"""The rules of the linear and bilinear atoms."""

import math
from collections.abc import Callable
from functools import cache, reduce

import cvxpy as cp
import numpy as np
from scipy import sparse

from cvx_sca.arrays import Array
from cvx_sca.expressions.internals import Atom
from cvx_sca.expressions.rule import Rule, dense, summed_to

MULTIPLY = Rule(np.multiply, lambda k, g, y, *args: g * args[1 - k].conj(), True, 2)


def entry_by_entry(forward: Callable[..., Array], adjoint: Callable[[Array], Array]) -> Rule:
    """A linear map of each entry."""
    return Rule(forward, lambda k, g, *_: adjoint(g), True, 1)


def rearrangement(atom: Atom) -> Rule:
    """An atom that only moves entries about. Applying it to their numbers shows where each one goes."""
    ends = np.cumsum([1] + [arg.size for arg in atom.args])
    labels = [np.arange(ends[k], ends[k + 1], 1.0).reshape(arg.shape) for k, arg in enumerate(atom.args)]
    source = dense(atom.numeric(labels)).real.astype(int).ravel()  # 0 stands for a zero entry
    shapes, places = [arg.shape for arg in atom.args], source - 1

    @cache
    def links(k: int) -> tuple[Array, Array]:
        (outputs,) = np.nonzero((ends[k] <= source) & (source < ends[k + 1]))
        return outputs, source[outputs] - ends[k]

    @cache
    def scatter(k: int) -> sparse.csr_array | None:
        """The adjoint as a matrix, which is needed only if an entry is used twice."""
        outputs, inputs = links(k)
        if np.bincount(inputs).max(initial=0) <= 1:
            return None
        return sparse.csr_array(
            (np.ones(len(inputs)), (inputs, outputs)), (math.prod(shapes[k]), len(source))
        )

    def forward(*args: Array) -> Array:
        if len(args) == 1 and whole:
            return args[0].reshape(len(args[0]), -1).take(places, axis=1)
        pool = np.zeros((max(map(len, args)), ends[-1]), np.result_type(*args))
        for k, arg in enumerate(args):
            pool[:, ends[k] : ends[k + 1]] = arg.reshape(len(arg), -1)
        return pool.take(source, axis=1)

    def backward(k: int, g: Array, *_: Array) -> Array:
        g, (outputs, inputs) = g.reshape(len(g), -1), links(k)
        if (matrix := scatter(k)) is not None:
            return (matrix @ g.T).T.reshape(len(g), *shapes[k])
        found = np.zeros((len(g), math.prod(shapes[k])), g.dtype)
        found[:, inputs] = g if len(outputs) == len(source) else g.take(outputs, axis=1)
        return found.reshape(len(g), *shapes[k])

    whole = bool(source.all())
    return Rule(forward, backward, degree=1, links=links)


def _product(a: Array, b: Array) -> Array:
    """a @ b for stacks of matrices, as one product where a factor is the same for all."""
    if a.ndim == 3 and len(b) == 1 < len(a):
        return (a.reshape(-1, a.shape[2]) @ b[0]).reshape(len(a), a.shape[1], -1)
    if a.ndim == 3 and len(a) == 1 < len(b) and b.shape[2] == 1:
        return (b[..., 0] @ a[0].T)[..., None]
    return a @ b


def matmul(atom: Atom) -> Rule:
    """A product of matrices or vectors."""
    left, right = (arg.shape for arg in atom.args)
    if not left or not right:
        return MULTIPLY
    shapes = [(1, *left) if len(left) == 1 else left, (*right, 1) if len(right) == 1 else right]
    shapes = [(1,) * (max(map(len, shapes)) - len(shape)) + shape for shape in shapes]
    result = (*np.broadcast_shapes(shapes[0][:-2], shapes[1][:-2]), shapes[0][-2], shapes[1][-1])

    def backward(k: int, g: Array, y: Array, a: Array, b: Array) -> Array:
        g, other = g.reshape(-1, *result).conj(), (a if k else b).reshape(-1, *shapes[1 - k]).mT
        full = (_product(other, g) if k else _product(g, other)).conj()
        return summed_to(full, (len(full), *shapes[k])).reshape(len(full), *atom.args[k].shape)

    def links(k: int) -> tuple[Array, Array]:
        other = atom.args[1 - k]
        used = dense(other.value) != 0 if type(other) is cp.Constant else np.ones(other.shape, bool)
        return _as_matrix(sparse.coo_array(used.reshape(shapes[1 - k])), not k, atom.args[k].size).nonzero()

    return Rule(
        lambda a, b: _product(a.reshape(-1, *shapes[0]), b.reshape(-1, *shapes[1])),
        backward,
        degree=2,
        links=links if len(result) == 2 else None,
    )


def _as_matrix(factor: sparse.sparray, on_right: bool, size: int) -> sparse.csr_array:
    """X ↦ X @ factor or factor @ X, as a matrix that acts on the `size` entries of X."""
    unit = sparse.eye_array(size // factor.shape[not on_right])
    return sparse.kron(unit, factor.T, "csr") if on_right else sparse.kron(factor, unit, "csr")


def sparse_product(factor: sparse.sparray, on_right: bool, operand: cp.Expression) -> Rule:
    """X @ factor or factor @ X as a rule in X alone, so that the factor stays sparse."""
    matrix = _as_matrix(factor, on_right, operand.size)
    adjoint = sparse.csr_array(matrix.conj().T)
    return Rule(
        lambda x: (matrix @ x.reshape(len(x), -1).T).T,
        lambda k, g, *_: (adjoint @ g.reshape(len(g), -1).T).T.reshape(len(g), *operand.shape),
        degree=1,
        links=lambda k: matrix.nonzero(),
    )


def cumsum(atom: Atom) -> Rule:
    """Running sums. Their adjoint runs the other way."""
    shape = atom.args[0].shape
    view, axis = ((-1, atom.size), 1) if atom.axis is None or not shape else ((-1, *shape), atom.axis)
    axis = axis % len(shape) + 1 if atom.axis is not None and shape else axis
    return Rule(
        lambda x: x.reshape(view).cumsum(axis),
        lambda k, g, *_: np.flip(np.flip(g.reshape(view), axis).cumsum(axis), axis).reshape(-1, *shape),
        degree=1,
    )


def kron(atom: Atom) -> Rule:
    """The Kronecker product of two matrices."""
    (m, n), (p, q) = (arg.shape for arg in atom.args)

    def backward(k: int, g: Array, y: Array, a: Array, b: Array) -> Array:
        g = g.reshape(-1, m, p, n, q)
        return (g * a.conj()[:, :, None, :, None]).sum((1, 3)) if k else (g * spread(b).conj()).sum((2, 4))

    def spread(b: Array) -> Array:
        return b[:, None, :, None, :]

    return Rule(lambda a, b: a[:, :, None, :, None] * spread(b), backward, degree=2)


def convolve(atom: Atom) -> Rule:
    """The full convolution of two vectors."""
    sizes = [arg.size for arg in atom.args]

    def forward(a: Array, b: Array) -> Array:
        a, b = a.reshape(len(a), -1), b.reshape(len(b), -1)
        padded = (np.pad(a[:, [i]] * b, ((0, 0), (i, sizes[0] - 1 - i))) for i in range(sizes[0]))
        return reduce(np.add, padded)

    def backward(k: int, g: Array, y: Array, *args: Array) -> Array:
        windows = np.lib.stride_tricks.sliding_window_view(g.reshape(len(g), -1), sizes[1 - k], axis=1)
        return (windows @ args[1 - k].reshape(-1, sizes[1 - k], 1).conj()).reshape(-1, *atom.args[k].shape)

    return Rule(forward, backward, degree=2)
