"""The SQP solver and its interchangeable parts: Hessian rules, QP solvers and line searches."""
