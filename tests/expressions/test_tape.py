"""Automatic values against CVXPY's own, and automatic gradients against central differences of those."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from cvx_sca.expressions.coordinates import Coordinates
from cvx_sca.expressions.tape import Tape
from cvx_sca.expressions.terms import kink
from tests.sample_networks import normal

v, m, s = cp.Variable(3, "v"), cp.Variable((3, 4), "m"), cp.Variable(name="s")
w, n = cp.Variable(3, "w", complex=True), cp.Variable((2, 3), "n", complex=True)
S, Q = cp.Variable((3, 3), "S", symmetric=True), cp.Variable((3, 3), "Q", hermitian=True)
a, A = cp.Parameter(3, "a"), cp.Parameter((3, 3), "A")
H = cp.Parameter((2, 3), "H", complex=True)
u = cp.multiply(a, v)
SPD = np.eye(3) + 0.2

ATOMS = """
u + s; u - m[:, 1]; m + cp.reshape(u, (3, 1), order="F"); u * s; u / s; a / v; A @ m; u @ m; m.T @ u; u @ v
sparse.csr_array(SPD) @ u; m[::2, 1:] * a[0]; u[[0, 0, 2]]; m[m_mask]; cp.reshape(A @ m, (2, 6), order="C")
cp.vec(A @ m, order="F"); cp.hstack([u, s, a]); cp.vstack([u, v]); cp.concatenate([A, m], axis=1)
cp.bmat([[S, A], [A.T, S]]); cp.diag(u); cp.diag(A @ S, 1); cp.trace(S + A); cp.trace(A @ S)
cp.vec(cp.upper_tri(A @ S), order="F"); cp.broadcast_to(u, (2, 3)); cp.sum(A @ m, axis=0)
cp.sum(A @ m, axis=1, keepdims=True); cp.mean(u); cp.diff(u); cp.cumsum(u); cp.cumprod(u); cp.kron(A, m)
cp.convolve(a, v); cp.outer(u, v); cp.exp(u); cp.stack([m, 2 * m]) @ m.T; cp.log(u); cp.log1p(u)
cp.logistic(u); cp.entr(u); cp.kl_div(u, v); cp.rel_entr(u, s); cp.xexp(u); cp.sqrt(u); cp.square(u - 1)
cp.power(u, 1.5); cp.power(u, 4); cp.inv_pos(u); cp.abs(u - 1); cp.pos(u - 1); cp.neg(u - 1)
cp.huber(u - 1, 0.3); cp.maximum(u, s, 0.9); cp.minimum(u, v); cp.loggamma(u); cp.log_normcdf(u)
cp.sum_squares(u - 1); cp.sum_squares(A @ m, axis=0); cp.quad_over_lin(u, s); cp.quad_form(u, SPD)
cp.var(u); cp.quad_form(v, cp.psd_wrap(A @ A.T)); cp.norm(u); cp.norm(A @ m, 2, axis=1); cp.norm(u - 1, 1)
cp.norm(u - 1, "inf"); cp.pnorm(u, 3); cp.pnorm(u, 0.5); cp.norm(A @ m, "fro"); cp.max(A @ m, axis=0)
cp.min(u); cp.log_sum_exp(u); cp.log_sum_exp(A @ m, axis=1); cp.geo_mean(u); cp.harmonic_mean(u); cp.prod(u)
cp.sum_largest(u, 2); cp.tv(u); cp.log_det(A @ S @ A.T + SPD); cp.matrix_frac(u, S); cp.tr_inv(S * a[0])
cp.lambda_max(S * a[0]); cp.lambda_min(S); cp.lambda_sum_largest(S, 2); cp.sigma_max(A @ m)
cp.normNuc(A @ m); cp.von_neumann_entr(S); cp.cummax(u); cp.dotsort(u, [1, 2]); cp.mixed_norm(m, 2, 1)
cp.cvar(u, 0.5); cp.inv_prod(u); H @ w; cp.conj(w); cp.imag(H @ w); cp.real(n @ H.H)
cp.multiply(w, cp.conj(w)); w / (w[0] + a); H @ v; cp.abs(H @ w); cp.sum_squares(H @ w); cp.norm(H @ w)
cp.norm(w, 1); cp.norm(n + H, "fro"); cp.quad_form(w, cp.hermitian_wrap(H.H @ H))
cp.log_det(np.eye(2) + H @ Q @ H.H); cp.log_det(np.eye(2) + n @ Q @ n.H); cp.trace(H @ Q @ H.H); cp.diag(Q)
cp.lambda_max(Q); cp.normNuc(n + H); cp.sigma_max(n); cp.matrix_frac(w, Q); cp.kron(H, Q); cp.hstack([w, u])
"""


@pytest.mark.parametrize("text", [t.strip() for line in ATOMS.strip().splitlines() for t in line.split(";")])
def test_value_and_gradient(text):
    rng = np.random.default_rng(0)
    atom = eval(text, globals() | {"sparse": sparse, "m_mask": np.arange(12).reshape(3, 4) % 5 == 0})
    weights = normal(rng, *atom.shape) if atom.is_complex() else rng.normal(size=atom.shape)
    cost = cp.sum(cp.multiply(weights, atom))
    coordinates = Coordinates([v, m, s, w, n, S, Q])
    root = normal(rng, 3, 3)
    positive = [rng.uniform(0.5, 1.5, leaf.shape) for leaf in (v, m, s)]
    square = root @ root.conj().T + np.eye(3)
    z = coordinates.read("x", [*positive, normal(rng, 3), normal(rng, 2, 3), square.real, square])
    samples = {a: rng.uniform(0.5, 1.5, (2, 3)), A: rng.normal(size=(2, 3, 3)), H: normal(rng, 2, 2, 3)}

    def by_cvxpy(z):
        for block in coordinates.blocks:
            block.variable.value = block.unpack(z)
        values = []
        for row in range(2):
            for parameter, stack in samples.items():
                parameter.value = stack[row]
            values.append(np.real(cost.value))
        return np.mean(values)

    leaves = coordinates.leaves(z) | {parameter.id: stack for parameter, stack in samples.items()}
    value, gradients = Tape([cost], coordinates.ids).gradient(leaves)
    assert value == pytest.approx(by_cvxpy(z), rel=1e-10)
    for d in rng.normal(size=(2, len(z))):
        slope = (by_cvxpy(z + 1e-6 * d) - by_cvxpy(z - 1e-6 * d)) / 2e-6
        assert coordinates.gather(gradients) @ d == pytest.approx(slope, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize(
    ("attributes", "dimension"),
    [
        ({}, 9),
        ({"complex": True}, 18),
        ({"imag": True}, 9),
        ({"symmetric": True}, 6),
        ({"PSD": True}, 6),
        ({"hermitian": True}, 9),
        ({"diag": True}, 3),
        ({"sparsity": ([0, 2], [1, 1])}, 2),
    ],
)
def test_coordinates_are_orthonormal(attributes, dimension):
    coordinates = Coordinates(cp.Variable((3, 3), **attributes))
    y, z = np.random.default_rng(0).normal(size=(2, dimension))
    assert np.vdot(coordinates.export(y), coordinates.export(z)).real == pytest.approx(y @ z)
    assert coordinates.read("x", coordinates.export(z)) == pytest.approx(z)
    assert coordinates.blocks[0].expression(cp.Constant(z)).value == pytest.approx(coordinates.export(z))


def test_kinks_are_told_from_smooth_uses_of_the_same_atoms():
    kinked = [cp.norm(v), cp.norm1(v), cp.max(v), cp.pos(s), cp.square(cp.norm1(v)), cp.lambda_min(S)]
    kinked += [cp.square(cp.maximum(s, 1)), cp.square(cp.abs(s) + 1)]
    smooth = [cp.square(cp.norm(v)), cp.sum_squares(cp.pos(v)), cp.sum_squares(cp.neg(v)), cp.abs(w[0]) ** 2]
    smooth += [cp.huber(s), cp.norm1(a) * s, cp.harmonic_mean(v), cp.log_sum_exp(v)]
    kinked += [cp.sqrt(cp.square(s)), cp.sqrt(cp.sum_squares(v)), cp.square(s * cp.abs(s - 1))]
    smooth += [cp.sum_squares(cp.multiply(a, cp.pos(v)) / 2), cp.norm(w[0]) ** 2, cp.sqrt(1 + s**2)]
    assert all(map(kink, kinked))
    assert not any(map(kink, smooth))
