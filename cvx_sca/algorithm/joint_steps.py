"""Algorithm 1 for constraints that join the users or are not convex: all users solve one subproblem.

The constraints on means are linearised and averaged, as Algorithm 1 averages the cost's gradient. Where those
surrogates cannot all be met, the step minimises their violation (Liu, Lau and Kananian, "Stochastic
successive convex approximation for non-convex constrained stochastic optimization", 2019).
"""

from typing import TYPE_CHECKING, cast

import numpy as np

from cvx_sca.algorithm.methods import Iteration, Method, Move
from cvx_sca.arrays import Array

if TYPE_CHECKING:
    from cvx_sca.convex.product import ProductSet

ACCURACY = 1e-7
"""A subproblem is solved to this μ."""
LARGEST = 500
"""With more unknowns than this, the surrogate's curvature is a diagonal bound on the Lagrangian's."""


def averaged_step(now: Iteration) -> Move:
    """Minimise a convex quadratic surrogate of the cost, subject to the linearised constraints.

    The memory also gets the surrogate's slope and curvature "along" the step, for `explain`.
    """
    from scipy import sparse

    from cvx_sca.nonlinear.interior_point import COLD, finite, minimise
    from cvx_sca.nonlinear.model import Quadratic

    problem, space = now.problem, cast("ProductSet", now.problem.feasible_set)
    x, tau = space.inward(now.x), np.repeat(now.tau, space.sizes)
    if problem.simple_sets:
        return _projected(now, x, tau)
    model = problem.normal_form.with_subgradients.on(now.samples)
    here, random = model.lift(x), np.flatnonzero(model.form.random)
    rho, memory = (now.rho, now.memory) if "intercepts" in now.memory else (1.0, {})

    def averaged(name: str, value: Array) -> Array:
        return (1 - rho) * memory.get(name, 0.0) + rho * value

    y, extents = memory.get("y", np.zeros(model.cones.size)), model.extents(here.v)
    (gradient, jacobian), hessian = here.slopes, finite(here.hessian(y))
    if len(extents) > LARGEST:
        hessian = abs(hessian) @ extents / extents
    hessian, jacobian = (m.toarray() if sparse.issparse(m) else m for m in (hessian, jacobian[random]))
    kept = {
        "slopes": averaged("slopes", np.vstack([gradient, jacobian])),
        "intercepts": averaged("intercepts", here.rows[random] - jacobian @ here.v),
        "curvature": averaged("curvature", hessian),
    }
    rows, proximal = here.rows.copy(), np.pad(2 * tau, (0, len(extents) - len(x)))
    rows[random] = kept["intercepts"] + kept["slopes"][1:] @ here.v
    placed = sparse.eye_array(len(rows), format="csc")[:, random]
    change = kept["slopes"][1:] - jacobian
    jacobian = here.slopes[1] + placed @ (change if model.layout.dense else sparse.csr_array(change))
    if hessian.ndim == 1:
        curvature = sparse.diags_array(kept["curvature"] + proximal).tocsr()
    else:
        values, vectors = np.linalg.eigh(extents[:, None] * kept["curvature"] * extents)
        vectors /= extents[:, None]
        curvature = vectors * values.clip(min=0.0) @ vectors.T + np.diag(proximal)
        curvature = curvature if model.layout.dense else sparse.csr_array(curvature)
    surrogate = Quadratic(model, here.v, rows, (kept["slopes"][0], jacobian), curvature)
    if (found := minimise(surrogate, here.v, COLD / 100, ACCURACY)) is None:
        return Move(now.x, kept)
    target = space.project(space.outward(found.here.v[: len(x)]))
    kept["along"] = np.array([kept["slopes"][0], curvature @ (step := found.here.v - here.v)]) @ step
    kept["y"] = averaged("y", found.y if found.solved <= ACCURACY else y)
    return Move(now.x + now.gamma * (target - now.x), kept)


def _projected(now: Iteration, x: Array, tau: Array) -> Move:
    """The step in closed form, where every constraint, such as unit modulus, has a projection."""
    sets, gradient = now.problem.simple_sets, now.averaged("gradient", now.local.gradient)
    cuts = np.cumsum([each.size for each in sets])[:-1]

    def project(v: Array) -> Array:
        return np.concatenate([each.project(z) for each, z in zip(sets, np.split(v, cuts), strict=True)])

    target = project(x + gradient / np.maximum(2 * tau, 1e-100))
    along = np.array([-gradient, 2 * tau * (target - x)]) @ (target - x)
    return Move(project(x + now.gamma * (target - x)), {"gradient": gradient, "along": along})


AVERAGED = Method(averaged_step, takes=frozenset({"tau"}), tracks="rows")
"""What "best-response" is for a problem with constraints."""
