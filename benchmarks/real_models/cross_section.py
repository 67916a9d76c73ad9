"""Cross-section and panel likelihoods. ``unit`` multiplies the response, or the regressors where that is discrete."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.stats import norm

import cml
from benchmarks.real_models.model import FREE, LOG_2PI, POSITIVE, UNIT, Model, in_unit, published, with_constant


def mroz():
    wives = published("AER", "PSID1976")
    return wives.assign(
        works=1 * (wives.participation == "yes"),
        kids=1 * (wives.youngkids + wives.oldkids > 0),
        city=1 * (wives.city == "yes"),
        age2=wives.age**2,
        exp2=wives.experience**2,
    )


def heckman(unit=1.0, index=False):
    def distribution(works, pay, select, wage, sigma, rho):
        u = (pay - wage) / sigma
        seen = norm.logpdf(u) - np.log(sigma) + norm.logcdf((select + rho * u) / np.sqrt(1 - rho**2))
        return np.where(works == 1, seen, norm.logcdf(-select))

    wives = in_unit(mroz(), unit, "wage")
    select, wage = ["age", "age2", "fincome", "kids", "education"], ["experience", "exp2", "education", "city"]
    if index:
        equations = {"select": " + ".join(select), "wage": " + ".join(wage), "sigma": None, "rho": None}
        model = cml.IndexModel(distribution, ["works", "wage"], equations)
        return Model(model, {"sigma": 1}, wives, 428, bounds={"sigma": POSITIVE, "rho": (-1, 1)})
    Z, X = with_constant(wives, select), with_constant(wives, wage)

    def loglik(p, wives):
        return distribution(wives.works, wives.wage, Z @ p[:6], X @ p[6:11], p[11], p[12])

    return Model(loglik, [0] * 11 + [1, 0], wives, 428, bounds=[FREE] * 11 + [POSITIVE, (-1, 1)])


def biprobit(unit=1.0):
    """Nobody has the second outcome without the first, so the correlation goes to 1."""

    def both_below(a, b, rho):
        root = np.sqrt(1 - rho**2)
        a, b = np.where(a == 0, 1e-12, a), np.where(b == 0, 1e-12, b)
        owen = special.owens_t(a, (b - rho * a) / (a * root)) + special.owens_t(b, (a - rho * b) / (b * root))
        return 0.5 * (norm.cdf(a) + norm.cdf(b)) - owen - 0.5 * (a * b < 0)

    x, error = np.random.default_rng(1).normal(size=(2, 400))
    first, second = np.sign(0.5 + x + error), np.sign(-0.5 + x + error)

    def loglik(p, x):
        return np.log(both_below(first * (p[0] + p[1] * x), second * (p[2] + p[3] * x), first * second * p[4]))

    return Model(loglik, dict.fromkeys(["a1", "b1", "a2", "b2", "rho"], 0), x * unit, bounds={"rho": (-1, 1)})


def ordered_probit(unit=1.0, second_cut=1):
    survey = published("carData", "WVS")
    y = survey.poverty.map({"Too Little": 0, "About Right": 1, "Too Much": 2}).to_numpy()
    X = np.column_stack([survey.religion == "yes", survey.degree == "yes", survey.age * unit, survey.gender == "male"])

    def loglik(p, X):
        cuts, index = np.r_[-np.inf, p[4:], np.inf], X @ p[:4]
        return np.log(norm.cdf(cuts[y + 1] - index) - norm.cdf(cuts[y] - index))

    start = dict.fromkeys(["religion", "degree", "age", "male", "c1"], 0) | {"c2": second_cut}
    return Model(loglik, start, X, constraints="c1 <= c2")


def ordered_logit(unit=1.0):
    def distribution(y, index, c1, c2):
        low, high = special.expit(c1 - index), special.expit(c2 - index)
        return np.log(np.where(y == 0, low, np.where(y == 1, high - low, 1 - high)))

    homes = published("MASS", "housing")
    homes = homes.assign(
        y=homes.Sat.map({"Low": 0, "Medium": 1, "High": 2}),
        medium=unit * (homes.Infl == "Medium"),
        high=unit * (homes.Infl == "High"),
        contact=1 * (homes.Cont == "High"),
    )
    model = cml.IndexModel(distribution, "y", {"index": "medium + high + contact - 1", "c1": None, "c2": None})
    return Model(model, {"c2": 1}, homes, weight="Freq", constraints="c1 <= c2")


def travel_mode(unit=1.0, mixed=False):
    trips = in_unit(published("AER", "TravelMode"), unit, "gcost", "income")
    air, train, bus = (trips["mode"] == mode for mode in ("air", "train", "bus"))
    X = np.column_stack([air, train, bus, trips.gcost, trips.wait, trips.income * air]).reshape(210, 4, 6)
    chosen = (trips.choice == "yes").to_numpy().reshape(210, 4)
    draws = norm.ppf(stats.qmc.Halton(2, scramble=False).random(21001)[1:]).reshape(210, 100, 2)

    def conditional(p, X):
        odds = np.exp(X @ p)
        return np.log(odds[chosen] / odds.sum(axis=1))

    def simulated(p, X):
        odds = np.exp((X @ p[:6])[:, None, :] + (draws * p[6:]) @ X[:, :, 3:5].transpose(0, 2, 1))
        return np.log(((odds * chosen[:, None, :]).sum(2) / odds.sum(2)).mean(1))

    start, spreads = dict.fromkeys(["air", "train", "bus", "gcost", "wait", "incair"], 0), ["sd_gcost", "sd_wait"]
    if not mixed:
        return Model(conditional, start, X)
    return Model(
        simulated, start | {"sd_gcost": 0.1 / unit, "sd_wait": 0.1}, X, bounds=dict.fromkeys(spreads, POSITIVE)
    )


def random_effects(density, y, X, groups, start, variance=False):
    nodes, weights = np.polynomial.hermite.hermgauss(40)
    codes = pd.factorize(groups)[0]
    member = 1.0 * (codes == np.arange(codes.max() + 1)[:, None])

    def loglik(p, X):
        spread = np.sqrt(p[-1]) if variance else p[-1]
        rows = density(y[:, None], (X @ p[:-1])[:, None] + np.sqrt(2) * spread * nodes)
        return np.log(np.exp(member @ rows) @ weights / np.sqrt(np.pi))

    return Model(loglik, start, X, bounds={list(start)[-1]: POSITIVE}, num_obs=len(member))


def panel_probit(unit=1.0):
    tests = published("MASS", "bacteria")
    X = np.column_stack([np.ones(220), tests.trt == "drug", tests.trt == "drug+", tests.week * unit])
    start = {"const": 0, "drug": 0, "drugplus": 0, "week": 0, "sd": 1}
    return random_effects(
        lambda y, v: norm.logcdf((2 * y - 1) * v), 1 * (tests.y == "y").to_numpy(), X, tests.ID, start
    )


def panel_logit(unit=1.0, variance=False):
    """The groups are arbitrary, so their variance is 0."""
    births = in_unit(published("MASS", "birthwt"), unit, "lwt")
    y, X = births.low.to_numpy(), with_constant(births, ["lwt", "smoke"])
    start = {"const": 0, "lwt": 0, "smoke": 0, "var" if variance else "sd": 1}
    return random_effects(lambda y, v: y * v - np.log(1 + np.exp(v)), y, X, np.arange(189) % 21, start, variance)


def dyestuff(unit=1.0, power=1):
    """Batches that differ less than chance would have it. A power of 2 makes the parameters standard deviations."""

    def loglik(p, y):
        return stats.multivariate_normal.logpdf(y, np.full(5, p[0]), p[1] ** power + p[2] ** power * np.eye(5))

    yields = unit * published("lme4", "Dyestuff2").Yield.to_numpy().reshape(6, 5)
    return Model(loglik, {"mu": 0, "batch": 1, "resid": 1}, yields, 30, bounds=[FREE, POSITIVE, POSITIVE])


def sleep_study(unit=1.0, days=range(10), correlation=False):
    y = unit * published("lme4", "sleepstudy").Reaction.to_numpy().reshape(18, 10)[:, days]
    Z = np.column_stack([np.ones(len(days)), days])

    def loglik(p, y):
        v0, v1, c, v = (p[2] ** 2, p[3] ** 2, p[2] * p[3] * p[4], p[5] ** 2) if correlation else p[2:]
        return stats.multivariate_normal.logpdf(y, Z @ p[:2], Z @ [[v0, c], [c, v1]] @ Z.T + v * np.eye(len(days)))

    names = ["b0", "b1", "s0", "s1", "rho", "s"] if correlation else ["b0", "b1", "v0", "v1", "c", "v"]
    bounds = [FREE, FREE, POSITIVE, POSITIVE, (-1, 1) if correlation else FREE, POSITIVE]
    start = dict(zip(names, [0, 0, 1, 1, 0, 1], strict=True))
    return Model(loglik, start, y, y.size, bounds=bounds, constraints=() if correlation else "c^2 <= v0*v1")


def frontier(unit=1.0, sign=-1, deviations=False):
    def distribution(y, index, a, b):
        sigma, ratio = (np.sqrt(a**2 + b**2), b / a) if deviations else (a, b)
        errors = (y - index) / sigma
        return np.log(2 / sigma) + norm.logpdf(errors) + norm.logcdf(-sign * errors * ratio)

    states = published("AER", "Equipment")
    logs = np.log(unit * states[["valueadded", "capital", "labor"]].div(states.firms, axis=0))
    names = ("sv", "su") if deviations else ("sigma", "lam")
    model = cml.IndexModel(distribution, "valueadded", {"index": "capital + labor"} | dict.fromkeys(names))
    return Model(model, dict.fromkeys(names, 1), logs, bounds=dict.fromkeys(names, POSITIVE))


def negbin(y, index, alpha):
    return stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * np.exp(index)))


def doctor_visits(unit=1.0):
    model = cml.IndexModel(negbin, "visits", {"index": "hospital + chronic + school + income + age", "alpha": None})
    patients = in_unit(published("AER", "NMES1988"), unit, "income", "age")
    return Model(model, {"alpha": 1}, patients, bounds={"alpha": POSITIVE})


def underdispersed_negbin(unit=1.0, index=False):
    """The supremum is the Poisson fit, and SciPy's density is mostly rounding error near it."""
    wives = mroz()
    wives["n"] = np.random.default_rng(3).binomial(6, special.expit(-2 + 0.1 * wives.education))
    wives = in_unit(wives, unit, "age", "age2")
    if index:
        model = cml.IndexModel(negbin, "n", {"index": "age + age2 + education", "alpha": None})
        return Model(model, {"alpha": 1}, wives, bounds={"alpha": (1e-8, None)})
    X, start = with_constant(wives, ["age", "age2", "education"]), dict.fromkeys(["const", "age", "age2", "educ"], 0)
    return Model(lambda p, d: negbin(d.n, X @ p[:4], p[4]), start | {"alpha": 1}, wives, bounds={"alpha": POSITIVE})


def heteroskedastic_probit(unit=1.0):
    equations = {"index": "age + age2 + fincome + education + kids", "lnsd": "kids + fincome - 1"}
    model = cml.IndexModel(lambda y, index, lnsd: norm.logcdf((2 * y - 1) * index / np.exp(lnsd)), "works", equations)
    return Model(model, None, in_unit(mroz(), unit, "fincome"))


def survival(unit=1.0):
    def distribution(time, status, index, shape):
        weibull, scale = stats.weibull_min, np.exp(index)
        return np.where(status == 2, weibull.logpdf(time, shape, scale=scale), weibull.logsf(time, shape, scale=scale))

    model = cml.IndexModel(distribution, ["time", "status"], {"index": "age + sex", "shape": None})
    patients = in_unit(published("survival", "cancer"), unit, "time")
    return Model(model, {"shape": 1}, patients, 165, bounds={"shape": POSITIVE})


def log_binomial(unit=1.0, constant=-1, form="scipy"):
    wives, columns = in_unit(mroz(), unit, "experience", "age"), ["education", "experience", "age", "youngkids"]
    X = with_constant(wives, columns)

    def distribution(y, index):
        return stats.bernoulli.logpmf(y, np.exp(index))

    forms = {
        "scipy": lambda b, d: distribution(d.works, X @ b),
        "where": lambda b, d: np.where(d.works == 1, X @ b, np.log(1 - np.exp(X @ b))),
        "index": cml.IndexModel(distribution, "works", {"index": " + ".join(columns)}),
    }
    return Model(forms[form], [constant, 0, 0, 0, 0], wives, C=-X, D=np.zeros(len(X)))


def identity_poisson(unit=1.0, index=False):
    def distribution(y, mean):
        return special.xlogy(y, mean) - mean - special.gammaln(y + 1)

    def loglik(b, wives):
        return stats.poisson.logpmf(wives.youngkids, X @ b)

    wives = in_unit(mroz(), unit, "age")
    X = with_constant(wives, ["age", "education"])
    model = cml.IndexModel(distribution, "youngkids", {"mean": "age + education"}) if index else loglik
    return Model(model, [1, 0, 0], wives, C=X, D=np.zeros(len(X)))


def mixture(unit=1.0, source=("datasets", "faithful", "waiting"), means=(50, 80), spread=1):
    y, k = unit * published(*source[:2])[source[2]].to_numpy(), len(means)

    def loglik(p, y):
        return np.log(norm.pdf(y[:, None], p[k : 2 * k], p[2 * k :]) @ p[:k])

    shares = {f"p{j}": 1 / k for j in range(k)}
    start = shares | {f"m{j}": unit * means[j] for j in range(k)} | {f"s{j}": unit * spread for j in range(k)}
    bounds = [UNIT] * k + [FREE] * k + [POSITIVE] * k
    return Model(loglik, start, y, len(y), bounds=bounds, constraints=" + ".join(shares) + " = 1")


# Seven pathologists' ratings of 118 slides: Agresti, Categorical Data Analysis, table 13.1.
CARCINOMA = {
    "0000000": 34, "0000100": 2, "0100000": 6, "0100001": 1, "0100100": 4, "0100101": 5, "1000000": 2, "1010101": 1,
    "1100000": 2, "1100001": 1, "1100100": 2, "1100101": 7, "1100111": 1, "1101001": 1, "1101101": 2, "1101111": 3,
    "1110101": 13, "1110111": 5, "1111101": 10, "1111111": 16,
}  # fmt: skip


def latent_classes(unit=1.0, count=2):
    """Ratings have no unit."""
    ratings = np.array([list(pattern) for pattern, slides in CARCINOMA.items() for _ in range(slides)]) == "1"

    def loglik(p, ratings):
        chances = p[count:].reshape(count, 7)
        return np.log(np.where(ratings[:, None], chances, 1 - chances).prod(axis=2) @ p[:count])

    shares = {f"w{j}": 1 / count for j in range(count)}
    start = shares | {f"p{j}{rater}": (j + 1) / (count + 1) for j in range(count) for rater in "ABCDEFG"}
    return Model(loglik, start, ratings, bounds=UNIT, constraints=" + ".join(shares) + " = 1")


def sea_levels(unit=1.0, form="own"):
    y = unit * published("texmex", "portpirie").SeaLevel.to_numpy()

    def inside(p):
        return 1 + p[2] * (y - p[0]) / p[1]

    def own(p, _):
        return -np.log(p[1]) - (1 + 1 / p[2]) * np.log(inside(p)) - inside(p) ** (-1 / p[2])

    def from_scipy(p, y):
        return stats.genextreme.logpdf(y, -p[2], p[0], p[1])

    if form == "weibull":
        start, bounds = {"shape": 1, "loc": 0, "scale": 1}, [POSITIVE, (None, y.min()), POSITIVE]
        return Model(lambda p, y: stats.weibull_min.logpdf(y, *p), start, y, len(y), bounds=bounds)
    loglik, xi, support = (own, 0.1, inside) if form == "own" else (from_scipy, 0, lambda p: p[1] + p[2] * (y - p[0]))
    return Model(loglik, {"mu": 0, "sigma": 1, "xi": xi}, y, len(y), bounds={"sigma": POSITIVE}, ineq_proc=support)


def patents(unit=1.0, all_firms=False):
    """A dummy for each firm. Those of 22 firms without a patent have no finite estimate."""
    years = published("Ecdat", "PatentsHGH")
    years = years.assign(pat=years.logr, logr=unit * years.logr5, logr1=unit * years.pat)  # the labels are shifted
    years = years if all_firms else years[years.groupby("obsno").pat.transform("sum") > 0]
    equations = {"index": "logr + logr1 + year + C(obsno) - 1"}
    return Model(cml.IndexModel(lambda y, index: stats.poisson.logpmf(y, np.exp(index)), "pat", equations), None, years)


def cost_shares(loglik, shares, goods, more_start, **options):
    """Three share equations, symmetric, and concave at the base year."""

    def concavity(p):
        slopes = p[3:12].reshape(3, 3)
        return -np.linalg.eigvalsh((slopes + slopes.T) / 2 + np.outer(p[:3], p[:3]) - np.diag(p[:3]))

    start = {f"a{i}": 0.25 for i in goods} | {f"g{i}{j}": 0 for i in goods for j in goods} | more_start
    symmetry = [f"g{i}{j} = g{j}{i}" for at, i in enumerate(goods) for j in goods[at + 1 :]]
    return Model(loglik, start, shares, constraints=symmetry, ineq_proc=concavity, **options)


def translog(unit=1.0):
    """Shares have no unit."""
    years = published("AER", "ManufactCosts")
    prices = np.log(years[["capitalprice", "laborprice", "energyprice"]].div(years.materialsprice, axis=0)).to_numpy()

    def concentrated(p, shares):
        errors = shares - p[:3] - prices @ p[3:].reshape(3, 3).T
        return np.full(25, -0.5 * (3 * LOG_2PI + 3 + np.linalg.slogdet(errors.T @ errors / 25)[1]))

    return cost_shares(concentrated, years[["capitalcost", "laborcost", "energycost"]].to_numpy(), "KLE", {})


def demand(unit=1.0, second=-0.1):
    """Simulated shares that break concavity in one eigenvalue, or in two if ``second`` is positive."""
    random, base = np.random.default_rng(5), np.array([0.3, 0.25, 0.2])
    prices = random.normal(0, 0.2, (100, 3))
    slopes = np.diag(base) - np.outer(base, base) + np.diag([0.03, second, -0.1])
    shares = base + prices @ slopes + random.normal(0, 0.02, (100, 3))

    def loglik(p, shares):
        return norm.logpdf(shares, p[:3] + prices @ p[3:12].reshape(3, 3).T, p[12]).sum(1)

    return cost_shares(loglik, shares, "123", {"sigma": 1}, bounds={"sigma": POSITIVE})


MODELS = {
    "heckman": heckman,
    "heckman_index": partial(heckman, index=True),
    "biprobit_rho_one": biprobit,
    "ordered_probit": ordered_probit,
    "ordered_probit_zero_start": partial(ordered_probit, second_cut=0),
    "ordered_logit_weights": ordered_logit,
    "conditional_logit": travel_mode,
    "mixed_logit": partial(travel_mode, mixed=True),
    "re_probit": panel_probit,
    "re_logit_sd_zero": panel_logit,
    "re_logit_variance_zero": partial(panel_logit, variance=True),
    "dyestuff2_variances": dyestuff,
    "dyestuff2_sds": partial(dyestuff, power=2),
    "sleepstudy": sleep_study,
    "sleepstudy_correlation": partial(sleep_study, correlation=True),
    "sleepstudy_singular": partial(sleep_study, days=range(5, 9)),
    "sleepstudy_singular_correlation": partial(sleep_study, days=range(5, 9), correlation=True),
    "frontier": frontier,
    "frontier_wrong_skew": partial(frontier, sign=1),
    "frontier_wrong_skew_sds": partial(frontier, sign=1, deviations=True),
    "nb2": doctor_visits,
    "nb2_underdispersed": underdispersed_negbin,
    "nb2_underdispersed_index": partial(underdispersed_negbin, index=True),
    "het_probit": heteroskedastic_probit,
    "weibull": survival,
    "log_binomial": log_binomial,
    "log_binomial_zero_start": partial(log_binomial, constant=0),
    "log_binomial_index": partial(log_binomial, form="index"),
    "log_binomial_where": partial(log_binomial, form="where"),
    "identity_poisson": identity_poisson,
    "identity_poisson_xlogy": partial(identity_poisson, index=True),
    "mixture_faithful": mixture,
    "mixture_faithful_equal_start": partial(mixture, means=(70, 70), spread=10),
    "mixture_galaxies": partial(mixture, source=("MASS", "galaxies", "dat"), means=(1e4, 2e4, 3e4), spread=1e3),
    "latent_class_2": latent_classes,
    "latent_class_3": partial(latent_classes, count=3),
    "gev": sea_levels,
    "gev_scipy": partial(sea_levels, form="scipy"),
    "weibull3": partial(sea_levels, form="weibull"),
    "poisson_fixed_effects": patents,
    "poisson_fixed_effects_all_zero_firms": partial(patents, all_firms=True),
    "translog": translog,
    "demand_one_eigenvalue_binds": demand,
    "demand_two_eigenvalues_bind": partial(demand, second=0.03),
}
