"""The eight models, as functions of a formula and a table."""

import re
from typing import Any

from cml.data.formulas.formula import Formula
from cml.data.sources import as_table, open_table
from cml.data.tables import Table
from cml.errors import InputError
from cml.settings import Settings, naming_data, resolve, with_settings
from cmlcount.distributions.bivariate import Supreme, Supreme2
from cmlcount.distributions.durations import Exponential, Gamma, Pareto
from cmlcount.distributions.family import Family
from cmlcount.distributions.negbin import NegativeBinomial
from cmlcount.distributions.poisson import HurdlePoisson, Poisson
from cmlcount.estimation import fit_model
from cmlcount.result import CountResult
from cmlcount.sample import Specification
from cmlcount.settings import CountSettings

_COMMON = ("constraints", "bounds", "cov_par", "cluster", "weight", "where", "miss", "start_value", "inference")


@with_settings(CountSettings, "truncated", *_COMMON)
def poisson(
    formula: str,
    data: Any,
    exposure: Any = None,
    truncated: bool = False,
    settings: Settings | None = None,
    **changes: Any,
) -> CountResult:
    r"""Fit a Poisson regression, for counts whose variance equals their mean.

    Parameters
    ----------
    formula : str
        The count and its regressors, as in ``"y ~ x1 + x2"``.
    data : DataFrame, dict, array or path
        The table that holds the formula's columns.
    exposure : str or array, optional
        The setting ``fix`` of `CountSettings`: the time or size to which each row's rate is proportional.
    settings : Settings, optional
        Options that were collected beforehand. A keyword overrides the field of its name.
    **changes
        Any other field of `CountSettings`.

    Returns
    -------
    CountResult
        The fit. Its parameters are ``mean.Intercept``, ``mean.x1`` and so on.

    Notes
    -----
    With exposure :math:`t` (1 if none is given), a row has the mean :math:`\lambda = t \exp(x'\beta)` and the
    log-likelihood

    .. math:: \ell = y \ln\lambda - \lambda - \ln\Gamma(y + 1).

    Truncation at zero subtracts :math:`\ln(1 - e^{-\lambda})`.

    Without truncation the estimates are consistent whenever the mean is right, whatever the distribution. Fractional
    counts are therefore allowed, with a warning. For those, and for overdispersed counts, use ``cov_par="robust"``.

    References
    ----------
    Cameron, A. C. and Trivedi, P. K. (2013). Regression Analysis of Count Data, 2nd edition. Cambridge University
    Press.

    Examples
    --------
    >>> looms = cml.datasets.load("warpbreaks")
    >>> result = cmlcount.poisson("breaks ~ wool", looms, cov_par="robust")
    >>> print(result.x.round(3), result.se.round(3))
    [ 3.435 -0.206] [0.096 0.119]
    """
    chosen = _settings(settings, changes, fix=exposure, truncated=truncated or None)
    return _fit(Poisson(chosen.truncated), formula, data, chosen)


@with_settings(CountSettings, "truncated", *_COMMON)
def negbin(
    formula: str,
    data: Any,
    exposure: Any = None,
    truncated: bool = False,
    settings: Settings | None = None,
    **changes: Any,
) -> CountResult:
    r"""Fit a negative binomial regression (NB1), for counts whose variance exceeds their mean.

    Parameters
    ----------
    formula : str
        As in ``"y ~ x1 + x2 | z"``. The regressors after the bar are those of the dispersion, which without a bar is a
        constant.
    data : DataFrame, dict, array or path
        The table that holds the formula's columns.
    exposure : str or array, optional
        The setting ``fix`` of `CountSettings`: the time or size to which each row's rate is proportional.
    settings : Settings, optional
        Options that were collected beforehand. A keyword overrides the field of its name.
    **changes
        Any other field of `CountSettings`.

    Returns
    -------
    CountResult
        The fit. Its parameters are ``mean.*``, and then ``dispersion`` or, with regressors, ``dispersion.*``.

    Notes
    -----
    With exposure :math:`t`, the mean is :math:`\lambda = t \exp(x'\beta)` and the variance is :math:`\lambda (1 + a)`,
    where :math:`a = \exp(z'\gamma)`. With :math:`r = \lambda / a`, a row has the log-likelihood

    .. math:: \ell = \ln\Gamma(y + r) - \ln\Gamma(r) - \ln\Gamma(y + 1) + y \ln a - (y + r) \ln(1 + a).

    Truncation at zero subtracts :math:`\ln(1 - (1 + a)^{-r})`, and :math:`\lambda` remains the mean before truncation.

    The variance is linear in the mean, unlike that of NB2, which R's ``glm.nb`` fits. The Poisson model is the limit
    as :math:`a \to 0`, so counts without overdispersion give return code 20 and the Poisson estimates.

    References
    ----------
    King, G. (1989). Variance specification in event count models: from restrictive assumptions to a generalized
    estimator. American Journal of Political Science 33, 762-784.

    Cameron, A. C. and Trivedi, P. K. (2013). Regression Analysis of Count Data, 2nd edition. Cambridge University
    Press.

    Examples
    --------
    >>> result = cmlcount.negbin("breaks ~ wool + tension", cml.datasets.load("warpbreaks"))
    >>> print(round(1 + np.exp(result["dispersion"]), 2))  # the variance over the mean
    3.93
    """
    chosen = _settings(settings, changes, fix=exposure, truncated=truncated or None)
    return _fit(NegativeBinomial(chosen.truncated), formula, data, chosen)


@with_settings(CountSettings, *_COMMON)
def hurdlep(
    formula: str, data: Any, exposure: Any = None, settings: Settings | None = None, **changes: Any
) -> CountResult:
    r"""Fit a hurdle Poisson regression, for counts with too many or too few zeros.

    Parameters
    ----------
    formula : str
        As in ``"y ~ x | z"``, with x for the rate of the first event and z for that of later ones. Without a bar, both
        rates have the same regressors.
    data : DataFrame, dict, array or path
        The table that holds the formula's columns.
    exposure : str or array, optional
        The setting ``fix`` of `CountSettings`: the time or size to which each row's rate is proportional.
    settings : Settings, optional
        Options that were collected beforehand. A keyword overrides the field of its name.
    **changes
        Any other field of `CountSettings`.

    Returns
    -------
    CountResult
        The fit. Its parameters are ``first.*`` and then ``later.*``.

    Notes
    -----
    With exposure :math:`t`, the rates are :math:`\lambda_0 = t \exp(x'\beta)` and :math:`\lambda_1 = t \exp(z'\gamma)`.
    A count of 0 has the log-likelihood :math:`-\lambda_0`. A positive count is a zero-truncated Poisson count:

    .. math:: \ell = \ln(1 - e^{-\lambda_0}) + y \ln\lambda_1 - \lambda_1 - \ln y! - \ln(1 - e^{-\lambda_1}).

    Equal rates give the Poisson model. The data must have zeros, and counts above 1.

    References
    ----------
    Mullahy, J. (1986). Specification and testing of some modified count data models. Journal of Econometrics 33,
    341-365.

    King, G. (1989). Event count models for international relations: generalizations and applications. International
    Studies Quarterly 33, 123-147.

    Examples
    --------
    Counts with a rate of 3, of which about half are replaced by 0:

    >>> random = np.random.default_rng(0)
    >>> y = random.poisson(3, 500) * random.integers(0, 2, 500)
    >>> print(np.exp(cmlcount.hurdlep("y ~ 1", {"y": y}).x).round(2))
    [0.57 3.16]
    """
    return _fit(HurdlePoisson(), formula, data, _settings(settings, changes, fix=exposure))


@with_settings(CountSettings, *_COMMON)
def supreme(formula: str, data: Any, settings: Settings | None = None, **changes: Any) -> CountResult:
    r"""Fit seemingly unrelated Poisson regressions to two positively correlated counts.

    Parameters
    ----------
    formula : str
        As in ``"y1 + y2 ~ x | z"``, with x for the mean of y1 and z for that of y2. Without a bar, both means have the
        same regressors.
    data : DataFrame, dict, array or path
        The table that holds the formula's columns.
    settings : Settings, optional
        Options that were collected beforehand. A keyword overrides the field of its name.
    **changes
        Any other field of `CountSettings`.

    Returns
    -------
    CountResult
        The fit. Its parameters are ``mean1.*``, ``mean2.*`` and ``xi``, the covariance of the counts.

    Notes
    -----
    Each count is Poisson, with the means :math:`\lambda_1 = \exp(x'\beta)` and :math:`\lambda_2 = \exp(z'\gamma)`.
    Together they have the bivariate Poisson distribution with covariance :math:`\xi`:

    .. math:: \ell = \xi - \lambda_1 - \lambda_2 + \ln \sum_{j=0}^{\min(y_1, y_2)} \frac{\xi^j}{j!} \,
              \frac{(\lambda_1 - \xi)^{y_1 - j}}{(y_1 - j)!} \, \frac{(\lambda_2 - \xi)^{y_2 - j}}{(y_2 - j)!}.

    This needs :math:`0 \le \xi \le \min(\lambda_1, \lambda_2)` in every row. Zero is a bound. A row whose mean
    :math:`\xi` reaches is added as a nonlinear inequality, and shows in the table.

    References
    ----------
    King, G. (1989). A seemingly unrelated Poisson regression model. Sociological Methods and Research 17, 235-255.

    Holgate, P. (1964). Estimation for the bivariate Poisson distribution. Biometrika 51, 241-245.

    Examples
    --------
    >>> own1, own2, shared = np.random.default_rng(0).poisson([2, 3, 1], (500, 3)).T
    >>> counts = {"y1": own1 + shared, "y2": own2 + shared}
    >>> print(round(cmlcount.supreme("y1 + y2 ~ 1", counts)["xi"], 2))
    1.02
    """
    return _fit(Supreme(), formula, data, _settings(settings, changes))


@with_settings(CountSettings, *_COMMON)
def supreme2(formula: str, data: Any, settings: Settings | None = None, **changes: Any) -> CountResult:
    r"""Fit Poisson regressions to two counts that share an unobserved third.

    Parameters
    ----------
    formula : str
        As in ``"y1 + y2 ~ x | z | w"``, with x and z for the own parts of y1 and y2, and w for the shared count. If
        they are left out, z repeats x and the shared mean is a constant.
    data : DataFrame, dict, array or path
        The table that holds the formula's columns.
    settings : Settings, optional
        Options that were collected beforehand. A keyword overrides the field of its name.
    **changes
        Any other field of `CountSettings`.

    Returns
    -------
    CountResult
        The fit. Its parameters are ``own1.*``, ``own2.*`` and ``shared.*``.

    Notes
    -----
    Three independent Poisson counts have the means :math:`m_1 = \exp(x'\beta)`, :math:`m_2 = \exp(z'\gamma)` and
    :math:`m_3 = \exp(w'\delta)`. Only the sums :math:`y_1 = n_1 + n_3` and :math:`y_2 = n_2 + n_3` are observed, so

    .. math:: \ell = -m_1 - m_2 - m_3 + \ln \sum_{j=0}^{\min(y_1, y_2)} \frac{m_3^j}{j!} \,
              \frac{m_1^{y_1 - j}}{(y_1 - j)!} \, \frac{m_2^{y_2 - j}}{(y_2 - j)!}.

    This is the distribution of `supreme`, whose regressions describe the means of the sums instead.

    References
    ----------
    King, G. (1989). Event count models for international relations: generalizations and applications. International
    Studies Quarterly 33, 123-147.

    Holgate, P. (1964). Estimation for the bivariate Poisson distribution. Biometrika 51, 241-245.

    Examples
    --------
    >>> own1, own2, shared = np.random.default_rng(0).poisson([2, 3, 1], (500, 3)).T
    >>> counts = {"y1": own1 + shared, "y2": own2 + shared}
    >>> print(np.exp(cmlcount.supreme2("y1 + y2 ~ 1", counts).x).round(2))
    [1.93 2.94 1.02]
    """
    return _fit(Supreme2(), formula, data, _settings(settings, changes))


@with_settings(CountSettings, "censor", *_COMMON)
def expon(formula: str, data: Any, censor: Any = None, settings: Settings | None = None, **changes: Any) -> CountResult:
    r"""Fit an exponential regression, for durations with a constant hazard.

    Parameters
    ----------
    formula : str
        The duration and its regressors, as in ``"time ~ x1 + x2"``.
    data : DataFrame, dict, array or path
        The table that holds the formula's columns.
    settings : Settings, optional
        Options that were collected beforehand. A keyword overrides the field of its name.
    **changes
        Any other field of `CountSettings`.

    Returns
    -------
    CountResult
        The fit. Its parameters are ``mean.Intercept``, ``mean.x1`` and so on.

    Notes
    -----
    The mean duration is :math:`\mu = \exp(x'\beta)`, and the hazard is :math:`1 / \mu`. With :math:`d = 1` for an
    observed duration and :math:`d = 0` for a right-censored one, a row has the log-likelihood

    .. math:: \ell = -d \ln\mu - y / \mu.

    A positive coefficient lengthens the duration. In a proportional hazards model it would have the opposite sign.

    References
    ----------
    King, G., Alt, J., Burns, N. and Laver, M. (1990). A unified model of cabinet dissolution in parliamentary
    democracies. American Journal of Political Science 34, 846-871.

    Lawless, J. F. (2003). Statistical Models and Methods for Lifetime Data, 2nd edition. Wiley.

    Examples
    --------
    >>> patients = cml.datasets.load("leukemia")
    >>> result = cmlcount.expon("time ~ treat", patients, censor="cens")
    >>> print(result.predict({"treat": ["control", "6-MP"]}).round(1))  # mean weeks of remission
    [ 8.7 39.9]
    """
    return _fit(Exponential(), formula, data, _settings(settings, changes, censor=censor))


@with_settings(CountSettings, "censor", *_COMMON)
def expgam(
    formula: str, data: Any, censor: Any = None, settings: Settings | None = None, **changes: Any
) -> CountResult:
    r"""Fit a gamma regression, for durations whose hazard rises or falls with time.

    Parameters
    ----------
    formula : str
        The duration and its regressors, as in ``"time ~ x1 + x2"``.
    data : DataFrame, dict, array or path
        The table that holds the formula's columns.
    settings : Settings, optional
        Options that were collected beforehand. A keyword overrides the field of its name.
    **changes
        Any other field of `CountSettings`.

    Returns
    -------
    CountResult
        The fit. Its parameters are ``mean.*`` and ``dispersion``.

    Notes
    -----
    The mean is :math:`\mu = \exp(x'\beta)` and the variance is :math:`\mu^2 e^\gamma`, where :math:`\gamma` is the
    dispersion. With the shape :math:`k = e^{-\gamma}`, an observed duration has the log-likelihood

    .. math:: \ell = k \ln(k y / \mu) - k y / \mu - \ln y - \ln\Gamma(k).

    A right-censored one has :math:`\ln Q(k, k y / \mu)`, where Q is the regularised upper incomplete gamma function.
    Its derivatives in :math:`\gamma` are finite differences.

    The hazard rises if :math:`\gamma < 0` and falls if :math:`\gamma > 0`; at 0 this is the model of `expon`. CMLCount
    calls it the exponential-gamma model. An observed duration must not be 0.

    References
    ----------
    Lawless, J. F. (2003). Statistical Models and Methods for Lifetime Data, 2nd edition. Wiley.

    Examples
    --------
    >>> patients = cml.datasets.load("leukemia")
    >>> result = cmlcount.expgam("time ~ treat", patients, censor="cens")
    >>> print(round(np.exp(-result["dispersion"]), 2))  # the shape
    1.65
    """
    return _fit(Gamma(), formula, data, _settings(settings, changes, censor=censor))


@with_settings(CountSettings, "censor", *_COMMON)
def pareto(
    formula: str, data: Any, censor: Any = None, settings: Settings | None = None, **changes: Any
) -> CountResult:
    r"""Fit a Pareto regression, for durations with a heavier tail than the exponential.

    Parameters
    ----------
    formula : str
        The duration and its regressors, as in ``"time ~ x1 + x2"``.
    data : DataFrame, dict, array or path
        The table that holds the formula's columns.
    settings : Settings, optional
        Options that were collected beforehand. A keyword overrides the field of its name.
    **changes
        Any other field of `CountSettings`.

    Returns
    -------
    CountResult
        The fit. Its parameters are ``mean.*`` and ``dispersion``.

    Notes
    -----
    The distribution is Pareto II (Lomax), with the mean :math:`\mu = \exp(x'\beta)` and the variance
    :math:`\mu e^\gamma + \mu^2`, where :math:`\gamma` is the dispersion. So its shape is
    :math:`a = 2 + 2 \mu e^{-\gamma}` and its scale is :math:`s = \mu (a - 1)`. With :math:`d = 1` for an observed
    duration and :math:`d = 0` for a right-censored one, a row has the log-likelihood

    .. math:: \ell = d \ln(a / s) - (a + d) \ln(1 + y / s).

    As :math:`\gamma \to -\infty` this becomes the model of `expon`, and as :math:`\gamma \to \infty` the shape falls
    to 2 and the variance becomes infinite. A fit that goes to either limit has return code 20.

    References
    ----------
    Lomax, K. S. (1954). Business failures: another example of the analysis of failure data. Journal of the American
    Statistical Association 49, 847-852.

    Examples
    --------
    >>> result = cmlcount.pareto("duration ~ 1", cml.datasets.load("strikes"))
    >>> print(result.predict(kind="survival", at=[30, 100])[0].round(2))
    [0.47 0.1 ]
    """
    return _fit(Pareto(), formula, data, _settings(settings, changes, censor=censor))


def _settings(settings: Settings | None, changes: dict[str, Any], **arguments: Any) -> CountSettings:
    """Merge the settings, the keywords, and those of a model's own arguments that were given."""
    if "exposure" in changes:
        raise InputError("exposure does not apply to this model")
    if arguments.get("fix") is not None and "fix" in changes:
        raise InputError("exposure and fix are two names for one thing; give only one")
    return resolve(
        CountSettings, settings, changes | {name: value for name, value in arguments.items() if value is not None}
    )


def _fit(family: Family, formula: str, data: Any, settings: CountSettings) -> CountResult:
    settings, data = naming_data(settings, data), open_table(data, settings)
    return fit_model(read_specification(family, formula, as_table(data, settings)), data, settings)


def read_specification(family: Family, formula: str, table: Table) -> Specification:
    """Parse ``outcomes ~ part | part`` into the outcomes' columns and a formula for each of the family's equations."""
    example = f"{'y1 + y2' if family.outcomes == 2 else 'y'} ~ {' | '.join(('x', 'z', 'w')[: len(family.equations)])}"
    sides = _split(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 2:
        raise InputError(f"the formula must look like {example!r}, but is {formula!r}")
    outcomes, parts = [name.strip("`") for name in _split(sides[0], "+")], _split(sides[1], "|")
    if len(outcomes) != family.outcomes or len(parts) > len(family.equations) or not all(parts):
        raise InputError(f"this model's formula must look like {example!r}, but is {formula!r}")
    # The second rate repeats the first one's regressors; a dispersion or a shared count is a constant.
    parts += ["1" if name in ("dispersion", "shared") else parts[0] for name in family.equations[len(parts) :]]
    formulas = {part: Formula(part, table) for part in dict.fromkeys(parts)}
    return Specification(
        family, [table.names[table.position(name)] for name in outcomes], [formulas[part] for part in parts]
    )


def _split(text: str, sign: str) -> list[str]:
    """Split at a sign, except inside brackets, quotes and backticks."""
    parts, depth = [""], 0
    for token in re.findall(r"""`[^`]*`|'[^']*'|"[^"]*"|.""", text, re.DOTALL):
        depth += (token in "([{") - (token in ")]}")
        if token == sign and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]
