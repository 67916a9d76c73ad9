"""Which way to go: Hessian rules, their schedule, and the quadratic program."""
