"""Automatic values against CVXPY's own, and automatic gradients against central differences of those."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import logm, sqrtm

from cvx_sca.expressions import derivatives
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
cp.nlp.sin(u); cp.nlp.cos(u); cp.nlp.tan(u / 2); cp.nlp.sinh(u); cp.nlp.tanh(u); cp.nlp.asinh(u)
cp.nlp.atanh(u / 3); cp.nlp.normcdf(u); cp.prod(m, axis=0); cp.cumsum(A @ m, axis=1); cp.abs(H @ w) ** 2
H @ cp.diag(w); cp.diag(w) @ m; m.T @ sparse.csr_array(SPD); cp.kron(S, A); cp.quad_over_lin(m, s, axis=0)
cp.geo_mean(u, [1, 2, 3]); cp.sum_largest(m, 2.5); cp.norm(w, "inf"); cp.power(u, 0.3); cp.rel_entr(a, v)
"""


TEXTS = [t.strip() for line in ATOMS.strip().splitlines() for t in line.split(";")]


def posed(text, rng):
    """A weighted sum of the atom's entries, the coordinates, a point and two samples."""
    atom = eval(text, globals() | {"sparse": sparse, "m_mask": np.arange(12).reshape(3, 4) % 5 == 0})
    weights = normal(rng, *atom.shape) if atom.is_complex() else rng.normal(size=atom.shape)
    cost = cp.sum(cp.multiply(weights, atom))
    coordinates = Coordinates([v, m, s, w, n, S, Q])
    root = normal(rng, 3, 3)
    positive = [rng.uniform(0.5, 1.5, leaf.shape) for leaf in (v, m, s)]
    square = root @ root.conj().T + np.eye(3)
    z = coordinates.read("x", [*positive, normal(rng, 3), normal(rng, 2, 3), square.real, square])
    samples = {a: rng.uniform(0.5, 1.5, (2, 3)), A: rng.normal(size=(2, 3, 3)), H: normal(rng, 2, 2, 3)}
    return cost, coordinates, z, samples


@pytest.mark.parametrize("text", TEXTS)
def test_value_and_gradient(text):
    cost, coordinates, z, samples = posed(text, rng := np.random.default_rng(0))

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


@pytest.mark.parametrize("text", TEXTS)
def test_sparse_derivatives_match_differences_of_the_gradient(text, monkeypatch):
    cost, coordinates, z, samples = posed(text, rng := np.random.default_rng(0))
    cost = cp.real(cost) if cost.is_complex() else cost
    tape, d = Tape([cost], coordinates.ids), rng.normal(size=len(z))
    for count, few, backward in ((1, 0, False), (2, 0, True), (2, 99, False), (1, 99, True)):
        leaves = {parameter.id: stack[:count] for parameter, stack in samples.items()}

        def gradient(z, leaves=leaves):
            return coordinates.gather(tape.gradient(coordinates.leaves(z) | leaves)[1])

        monkeypatch.setattr(derivatives, "FEW", few)
        function = derivatives.Derivatives([cost] if backward else [cost] * 60, coordinates, each=False)
        here, weights = derivatives.Evaluation(function, z[None], leaves), np.eye(1, function.ends[-1])
        first = sparse.coo_array((here.jacobian[0], function.first[:2]), (weights.size, len(z))).toarray()
        lower = sparse.coo_array((here.hessian(weights)[0], function.second[:2]), (len(z), len(z))).toarray()
        assert first[0] == pytest.approx(gradient(z), rel=1e-6, abs=1e-8)
        turn = (gradient(z + 1e-5 * d) - gradient(z - 1e-5 * d)) / 2e-5
        assert (lower + np.tril(lower, -1).T) @ d == pytest.approx(
            turn, rel=1e-4, abs=1e-4 * abs(first).max()
        )
        assert (here.magnitudes(weights)[0] >= (1 - 1e-6) * abs(first[0]) - 1e-9).all()


DEFINITIONS = {
    "cp.tr_inv(Q)": lambda w, n, q: np.trace(np.linalg.inv(q)).real,
    "cp.log_det(Q)": lambda w, n, q: np.log(np.linalg.det(q).real),
    "cp.von_neumann_entr(Q)": lambda w, n, q: -np.trace(q @ logm(q)).real,
    "cp.lambda_max(Q)": lambda w, n, q: np.linalg.eigvals(q).real.max(),
    "cp.lambda_min(Q)": lambda w, n, q: np.linalg.eigvals(q).real.min(),
    "cp.lambda_sum_largest(Q, 2)": lambda w, n, q: np.sort(np.linalg.eigvals(q).real)[1:].sum(),
    "cp.matrix_frac(w, Q)": lambda w, n, q: np.vdot(w, np.linalg.solve(q, w)).real,
    "cp.matrix_frac(n.H, Q)": lambda w, n, q: np.trace(n @ np.linalg.solve(q, n.conj().T)).real,
    "cp.real(cp.quad_form(w, np.array([[2, 1j, 0], [-1j, 2, 0], [0, 0, 1]])))": lambda w, n, q: (
        np.vdot(w, np.array([[2, 1j, 0], [-1j, 2, 0], [0, 0, 1]]) @ w).real
    ),
    "cp.normNuc(n)": lambda w, n, q: np.trace(sqrtm(n @ n.conj().T)).real,
    "cp.sigma_max(n)": lambda w, n, q: np.linalg.eigvals(n @ n.conj().T).real.max() ** 0.5,
    "cp.norm1(n)": lambda w, n, q: np.hypot(n.real, n.imag).sum(),
    "cp.norm_inf(w)": lambda w, n, q: np.hypot(w.real, w.imag).max(),
    "cp.pnorm(w, 3)": lambda w, n, q: (np.hypot(w.real, w.imag) ** 3).sum() ** (1 / 3),
    "cp.quad_over_lin(n, 2)": lambda w, n, q: np.vdot(n, n).real / 2,
    "cp.imag(cp.cumsum(w)[1] + cp.cumprod(w)[2])": lambda w, n, q: (w[:2].sum() + w.prod()).imag,
    "cp.imag(cp.convolve(np.array([1j, 2]), w)[1])": lambda w, n, q: (1j * w[1] + 2 * w[0]).imag,
    "cp.imag(cp.kron(np.array([[1j, 2]]), n)[1, 1])": lambda w, n, q: (1j * n[1, 1]).imag,
    "cp.imag(cp.trace(n @ Q[:, :2]) / w[0])": lambda w, n, q: (np.trace(n @ q[:, :2]) / w[0]).imag,
}


@pytest.mark.parametrize("text", DEFINITIONS)
def test_atoms_follow_their_definitions_on_complex_input(text):
    """CVXPY's own values are no reference here: its tr_inv drops the imaginary part."""
    _, coordinates, z, _ = posed("s", rng := np.random.default_rng(1))

    def defined(z):
        values = coordinates.export(z)
        return DEFINITIONS[text](values[3], values[4], values[6])

    value, gradients = Tape([eval(text)], coordinates.ids).gradient(coordinates.leaves(z))
    d = 1e-6 * rng.normal(size=len(z))
    assert value == pytest.approx(defined(z), rel=1e-9)
    assert coordinates.gather(gradients) @ d == pytest.approx((defined(z + d) - defined(z - d)) / 2, rel=1e-6)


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
