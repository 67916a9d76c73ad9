"""Confidence intervals, tests and profiles, which all come from inverting one statistic.

The modules share these terms:

- The *statistic* is twice the fall of the log-likelihood from its maximum, or of Wald's quadratic. Its square *root* is
  the absolute value of the profile t, and a confidence limit is where that reaches a critical value.
- A *target* is a function of the parameters. Its *profile* is the maximum with the target held at each value in turn,
  and the *ridge* is the curve of the parameters at those maxima.
- The *model* is the normal approximation near the estimates (local.py). In its *whitened* coordinates the covariance is
  the identity, so distances count standard errors.
- A *boundary* is where an inequality or a bound holds with equality.
"""
