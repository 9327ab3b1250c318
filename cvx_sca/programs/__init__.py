"""The normal form of a CVXPY problem: a cost, constraints and cones over real coordinates."""
