"""The Settings class: its fields and their checks. descriptions.py has the text of each."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from cml.errors import InputError, unknown_name
from cml.settings.checks import Check, choice, flag, function, number, path, setting, text, texts, whole
from cml.settings.descriptions import TOPICS
from cml.settings.documenting import described
from cml.settings.gauss_names import translate

_RULES = {"auto": None, "bfgs": 1, "dfp": 2, "newton": 3, "bhhh": 4, "scaled-bfgs": 5, "scaled-dfp": 6}
SEARCHES = dict.fromkeys(("simplex", "powell", "hooke-jeeves", "rosenbrock"))
_SEARCH_ALIASES = {"nelder-mead": "simplex", "hooke_jeeves": "hooke-jeeves"}
_rule = choice(_RULES, {"nr": "newton"}, custom=True)
_algorithm = choice(_RULES | SEARCHES, {"nr": "newton"} | _SEARCH_ALIASES, custom=True)
_line_search = choice({"one": 1, "stepbt": 2, "half": 3, "brent": 4, "bhhhstep": 5}, custom=True)
_grad_method = choice({"auto": None, "central": 0, "forward": 1, "backward": 2})
covariance_kind = choice(
    {"none": 0, "hessian": 1, "opg": 2, "robust": 3, "cluster": None, "hac": None},
    {"nocov": "none", "info": "hessian", "xprod": "opg", "hetcon": "robust", "sandwich": "robust"},
)
hac_kernel = choice(
    {"bartlett": None, "parzen": None, "quadratic-spectral": None},
    {"nwest": "bartlett", "gallant": "parzen", "anderson": "quadratic-spectral"},
)


WEIGHT_TYPES = dict.fromkeys(("frequency", "sampling"))
WEIGHT_WORDS = {"fweight": "frequency", "pweight": "sampling"}
missing_rule = choice({"refuse": 0, "drop": 1}, {"raise": "refuse"})


class Switch(NamedTuple):
    """One column of the ``switch`` table: the algorithm to go to, and when."""

    algorithm: Any
    function_change: float
    iterations: float
    step_length: float


def _switch(name: str, value: Any) -> tuple[Switch, ...]:
    if isinstance(value, tuple) and value and all(isinstance(column, Switch) for column in value):
        return value
    table = np.array(value, dtype=object)
    if table.shape not in ((4,), (4, 1), (4, 2)):
        raise InputError(
            f"{name} must have 4 rows (algorithm, function change, iterations, step length) "
            f"and 1 or 2 columns, but has shape {table.shape}"
        )
    limit = number(closed=True)
    return tuple(
        Switch(_rule(f"{name} algorithm", column[0]), *(limit(name, cell) for cell in column[1:]))
        for column in table.reshape(4, -1).T
    )


_kernel = choice(
    {"normal": 1, "epan": 2, "biwgt": 3, "triang": 4, "rectang": 5, "tnormal": 6},
    {"epanechnikov": "epan", "biweight": "biwgt", "triangular": "triang", "rectangular": "rectang"},
)


def _kernels(name: str, value: Any) -> tuple[str, ...]:
    return tuple(_kernel(name, one) for one in np.array(value, dtype=object).reshape(-1))


def _constraints(name: str, value: Any) -> tuple[Any, ...]:
    """Texts, and constraints in SciPy's forms."""
    is_one = isinstance(value, str | Mapping) or not isinstance(value, Iterable)
    items = (value,) if is_one else tuple(value)
    for item in items:
        is_scipys = isinstance(item, Mapping) or (hasattr(item, "lb") and (hasattr(item, "A") or hasattr(item, "fun")))
        if not (isinstance(item, str) or is_scipys):
            raise InputError(
                f'{name} takes text such as "a + b <= 1", or SciPy\'s constraints, not {item!r}; pass a function as '
                "eq_proc (= 0) or ineq_proc (>= 0)"
            )
    return tuple(str(item) if isinstance(item, str) else item for item in items)


# What SciPy and statsmodels call our settings.
_ELSEWHERE = {
    "method": "algorithm",
    "jac": "grad_proc",
    "hess": "hess_proc",
    "maxiter": "max_iters",
    "cov_type": "cov_par",
}


def _header(name: str, value: Any) -> str:
    if not set(letters := text(name, value).lower()) <= set("tldvf"):
        raise InputError(
            f"{name} takes the letters t (title), l (line), d (date), v (version) and f (file), not {value!r}"
        )
    return letters


# Derivatives that only a plain function can have.
_OWN_DERIVATIVES = ("grad_proc", "hess_proc", "qml_proc", "user_num_grad", "user_num_hess", "autodiff")


@described(TOPICS)
@dataclass(frozen=True, kw_only=True, repr=False)
class Settings:
    """The constraints and options of a fit, collected for reuse.

    Any field may also be passed straight to a fit, as a keyword. Each is a CML global in snake case, without its
    prefix. A choice takes its name in any letter case, or the CML number that follows it in brackets. Settings never
    change; ``replace`` makes a changed copy.

    Parameters
    ----------
    **fields

    Examples
    --------
    >>> careful = cml.Settings(algorithm="newton", cov_par="robust")
    >>> careful.replace(line_search=3)
    Settings(algorithm='newton', line_search='half', cov_par='robust')
    """

    # Constraints
    A: Any = None
    B: Any = None
    C: Any = None
    D: Any = None
    bounds: Any = None
    eq_proc: Callable[..., Any] | None = setting(None, function)
    ineq_proc: Callable[..., Any] | None = setting(None, function)
    eq_jacobian: Callable[..., Any] | None = setting(None, function)
    ineq_jacobian: Callable[..., Any] | None = setting(None, function)
    constraints: Sequence[Any] = setting((), _constraints)
    active: Any = None
    feasible_test: bool = setting(True, flag)

    # Direction
    algorithm: Any = setting("auto", _algorithm)
    switch: Any = setting(None, _switch)
    delta: float = setting(0.0, number(closed=True))
    qp_solver: str | None = setting(None, choice({"daqp": None, "cvxpy": None}))
    trust: bool | None = setting(None, flag)
    trust_radius: float | None = setting(None, number())
    trust_region: float | None = setting(None, number(closed=True))

    # Searches without derivatives, and several starts
    search: str | None = setting(None, choice(SEARCHES, _SEARCH_ALIASES))
    search_step: Any = None
    starts: int = setting(1, whole(1))
    start_spread: float = setting(1.0, number())

    # Step length
    line_search: Any = setting("stepbt", _line_search)
    max_try: int = setting(100, whole(1))
    extrap: float = setting(2.0, number(1.0))
    interp: float = setting(0.25, number(0.0, 0.5))
    grid_search: bool = setting(True, flag)
    grid_search_radius: float = setting(0.01, number())
    rand_radius: float = setting(0.01, number(closed=True))
    user_search: bool = setting(False, flag)
    state: int = setting(345678, whole(0))

    # Derivatives
    grad_proc: Callable[..., Any] | None = setting(None, function)
    hess_proc: Callable[..., Any] | None = setting(None, function)
    qml_proc: Callable[..., Any] | None = setting(None, function)
    user_num_grad: Callable[..., Any] | None = setting(None, function)
    user_num_hess: Callable[..., Any] | None = setting(None, function)
    autodiff: bool = setting(False, flag)
    jit: bool | None = setting(None, flag)
    workers: int = setting(1, whole(1))
    grad_method: str = setting("auto", _grad_method)
    grad_order: int = setting(0, whole(0, 12))
    grad_step: float = setting(0.0, number(0.0, 1.0, closed=True))
    grad_check_tol: float = setting(0.0, number(closed=True))

    # Stopping
    dir_tol: float = setting(1e-5, number())
    scaled_grad_tol: float = setting(1e-7, number())
    df_tol: float = setting(0.0, number(closed=True))
    max_iters: int = setting(10_000, whole(0))
    max_time: float = setting(1e5, number(closed=True))

    # Data
    weight: Any = None
    weight_type: str | None = setting(None, choice(WEIGHT_TYPES, WEIGHT_WORDS))
    num_obs: float | None = setting(None, number(closed=True))
    separable: bool = setting(False, flag)
    row: int = setting(0, whole(0))
    rowfac: float = setting(1.0, number())
    lag: int = setting(0, whole(0))
    threads: int | None = setting(None, whole(1))
    altnam: Sequence[str] | None = setting(None, texts)
    vpad: bool = setting(True, flag)

    # Covariance
    cov_par: str | None = setting(None, covariance_kind)
    cluster: Any = None
    hac_lags: int | None = setting(None, whole(0))
    hac_kernel: str = setting("bartlett", hac_kernel)

    # Limits, profiles and histograms
    alpha: float = setting(0.05, number(0.0, 1.0))
    boundary: bool = setting(True, flag)
    df: float | None = setting(None, number())
    select: Any = None
    num_cat: int = setting(16, whole(2))
    width: float = setting(2.0, number())
    center: Any = None
    increment: Any = None

    # Resampling and densities
    num_sample: int = setting(100, whole(1))
    boot_fname: Any = setting(None, path)
    bayes_alpha: float = setting(1.4, number(0.0, 20.0))
    prior_proc: Callable[..., Any] | None = setting(None, function)
    log_prior: Callable[..., Any] | None = setting(None, function)
    kernel: Any = setting(("normal",), _kernels)
    num_points: int = setting(100, whole(2))
    end_points: Any = None
    smoothing: Any = None
    truncate: Any = None

    # Watching and steering
    callback: Callable[..., Any] | None = setting(None, function)
    key: bool = setting(False, flag)
    diagnostic: int = setting(0, whole(0, 3))

    # Printing
    output: int | None = setting(None, whole(0))
    par_names: Sequence[str] | None = setting(None, texts)
    title: str = setting("", text)
    header: str = setting("tl", _header)
    data_name: str = setting("", text)

    def __new__(cls, *args: Any, **fields: Any) -> Self:
        known = _fields(cls)
        for name in fields:
            if name not in known:
                if name in _ELSEWHERE:
                    raise InputError(f"unknown setting {name!r}; did you mean {_ELSEWHERE[name]!r}?")
                raise InputError(unknown_name("setting", name, list(known)))
        return super().__new__(cls)

    def __post_init__(self) -> None:
        self._check(self.__dict__)

    def _check(self, names: Iterable[str]) -> None:
        stored, known = self.__dict__, _fields(type(self))
        for name in names:
            value, (default, check) = stored[name], known[name]
            if value is not default and check is not None:
                stored[name] = default if value is None else check(name, value)

    def replace(self, **changes: Any) -> Self:
        """Make a copy with some fields changed.

        Parameters
        ----------
        **changes
            The new values, by name. ``None`` restores a field's default.

        Returns
        -------
        Settings
        """
        if not changes:
            return self
        other = type(self).__new__(type(self), **changes)
        other.__dict__.update(self.__dict__, **changes)
        other._check(changes)
        return other

    @classmethod
    def from_gauss(cls, names: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """Translate GAUSS globals, CML's or MAXLIK's, in any letter case.

        Parameters
        ----------
        names : dict, optional
            The globals and their values, such as ``{"_cml_Bounds": [[0, 10]]}``.
        **more
            Further globals, as keywords.

        Returns
        -------
        Settings

        Examples
        --------
        >>> cml.Settings.from_gauss(_cml_Options="newton brent", _max_MaxIters=50, __title="Tobit")
        Settings(algorithm='newton', line_search='brent', max_iters=50, title='Tobit')
        """
        return cls(**translate([*(names or {}).items(), *more.items()], _fields(cls)))

    @property
    def _step_limit(self) -> float | None:
        """The radius that ``trust``, ``trust_radius`` and ``trust_region`` amount to."""
        radius = self.trust_region or self.trust_radius or (0.001 if self.trust else None)
        return None if self.trust is False else radius

    @property
    def _searches_alone(self) -> bool:
        """Whether the algorithm is a search without derivatives."""
        return isinstance(self.algorithm, str) and self.algorithm in SEARCHES

    @property
    def _weights_repeat_rows(self) -> bool:
        return self.weight_type in (None, "frequency")

    def _check_late_covariance(self) -> None:
        """Refuse a ``cov_par`` that was set during the iterations and cannot be served."""
        if self.cov_par == "cluster" and self.cluster is None:
            raise InputError("the cluster covariance needs cluster, which must be set before the fit")

    def changed(self) -> dict[str, Any]:
        """List the fields that differ from their defaults.

        Returns
        -------
        dict
            Their values, by name.
        """
        return {
            name: value
            for name, (default, _) in _fields(type(self)).items()
            if (value := self.__dict__[name]) is not default and (default is None or value != default)
        }

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self.changed().items())
        return f"{type(self).__name__}({fields})"


def _list_fields(kind: type[Settings]) -> dict[str, tuple[Any, Check | None]]:
    return {field.name: (field.default, field.metadata.get("check")) for field in dataclasses.fields(kind)}


_fields: Callable[[Any], dict[str, tuple[Any, Check | None]]] = functools.cache(_list_fields)
_defaults: Callable[[Any], Any] = functools.cache(lambda kind: kind())
S = TypeVar("S", bound=Settings)


def resolve(kind: type[S], settings: Settings | None, changes: dict[str, Any]) -> S:
    """Combine the ``settings`` argument of a public function with its keyword changes."""
    if settings is None:
        return _defaults(kind).replace(**changes)
    if isinstance(settings, kind):
        return settings.replace(**changes)
    if isinstance(settings, Settings):
        return kind(**(settings.changed() | changes))
    raise InputError(
        f"settings must be a {kind.__name__} object, not {type(settings).__name__}; single fields go in as keywords"
    )


def own_derivatives(settings: Settings) -> list[str]:
    return [name for name in _OWN_DERIVATIVES if getattr(settings, name)]


def naming_data(settings: S, data: Any) -> S:
    """With the name of the data's file, if the header prints it."""
    wanted = "f" in settings.header and not settings.data_name and isinstance(data, str | os.PathLike)
    return settings.replace(data_name=os.fspath(data)) if wanted else settings
