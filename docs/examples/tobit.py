"""Tobin's data on durable goods: a tobit with a linear equality, a nonlinear inequality and bounds."""

import numpy as np
from scipy.special import log_ndtr

import cml


def tobit(y, mean, variance):
    observed = -0.5 * ((y - mean) ** 2 / variance + np.log(2 * np.pi * variance))
    return np.where(y > 0, observed, log_ndtr(-mean / np.sqrt(variance)))


households = cml.datasets.load("tobin")
model = cml.IndexModel(tobit, response="durable", equations={"mean": "age + quant", "variance": None})
result = cml.fit(
    model,
    {"variance": 10},
    households,
    constraints=["age = 2*quant", "Intercept / sqrt(variance) <= 2"],
    bounds={"variance": (0.01, 100)},
)
print(result)
result.profile(["mean.age", "variance"]).plot().savefig("tobit.png")
