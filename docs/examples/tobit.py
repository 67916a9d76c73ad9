"""Tobin's data on durable goods: a tobit with a linear equality, a nonlinear inequality and bounds."""

import numpy as np
from scipy.special import log_ndtr

import cml


def tobit(theta, d):
    constant, age, quant, variance = theta
    mean = constant + age * d.age + quant * d.quant
    observed = -0.5 * ((d.durable - mean) ** 2 / variance + np.log(2 * np.pi * variance))
    return np.where(d.durable > 0, observed, log_ndtr(-mean / np.sqrt(variance)))


result = cml.fit(
    tobit,
    {"constant": 0, "age": 0, "quant": 0, "variance": 10},
    cml.datasets.load("tobin"),
    constraints=["age = 2*quant", "constant / sqrt(variance) <= 2"],
    bounds={"variance": (0.01, 100)},
)
print(result)
result.profile(["age", "variance"]).plot().savefig("tobit.png")
