"""Recording onto a tape of scalar operations, for recursions and all other functions in which rows interact.

``recorder`` and ``builder`` write the nodes down, ``ordering`` sorts them, and ``tape`` runs the kernels: those of
``sweeps`` for values and the gradient, and those of ``tangents`` for the Jacobian and the Hessian.
"""
