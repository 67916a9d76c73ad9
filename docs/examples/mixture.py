"""Two normal components on simulated data. Constraints order the labels and keep a component from collapsing."""

import numpy as np
from scipy.stats import norm

import cml

random = np.random.default_rng(1)
y = np.where(random.random(400) < 0.3, random.normal(0, 1, 400), random.normal(3, 1.5, 400))


def mixture(theta, y):
    share, mean1, mean2, sd1, sd2 = theta
    return np.log(share * norm.pdf(y, mean1, sd1) + (1 - share) * norm.pdf(y, mean2, sd2))


result = cml.fit(
    mixture,
    {"share": 0.5, "mean1": 1, "mean2": 2, "sd1": 1, "sd2": 1},
    y,
    bounds={"share": (0.02, 0.98), "sd1": (0.01, 10), "sd2": (0.01, 10)},
    constraints=["mean1 <= mean2", "sd1 >= sd2/4", "sd2 >= sd1/4"],
    starts=8,
)
print(result.optima.round(3), result.conf_int("lr"), sep="\n\n")
result.profile(["share", "mean1"]).plot().savefig("mixture.png")
