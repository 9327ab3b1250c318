"""Values and derivatives of CVXPY expressions; splitting and rewriting them."""
