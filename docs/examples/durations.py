"""How long cabinets last, on simulated data. Those still in office after 48 months are censored."""

import numpy as np

import cmlcount

random = np.random.default_rng(2)
majority, polarisation = random.integers(0, 2, 300), random.uniform(0, 4, 300)
months = random.gamma(1.6, np.exp(3 + 0.5 * majority - 0.25 * polarisation) / 1.6)
cabinets = {"months": np.minimum(months, 48), "fell": months < 48, "majority": majority, "polarisation": polarisation}

formula = "months ~ majority + polarisation"
constant_hazard = cmlcount.expon(formula, cabinets, censor="fell")
result = cmlcount.expgam(formula, cabinets, censor="fell", start_value=constant_hazard, constraints="majority >= 0")
print(result, result.test("dispersion = 0"), sep="\n\n")
result.plot().savefig("durations.png")
