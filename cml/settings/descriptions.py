"""The one text of each setting, by topic, in the numpydoc form. Docstrings and docs/settings.md are made from it."""

CONSTRAINTS = """
constraints : str or list
    Equalities and inequalities as text in the parameters' names, such as ``"a = 2*b"``, ``"0 <= a <= b"`` or
    ``"a^2 + b^2 <= 1"``; or SciPy's ``LinearConstraint``, ``NonlinearConstraint`` and dicts. They hold at the
    estimates, but may be broken on the way there.
bounds : dict, pair or array
    Lower and upper limits: a dict such as ``{"sigma": (0.01, None)}``, one pair for all parameters, a pair for each,
    or SciPy's ``Bounds``. ``None`` is no limit. The likelihood is never called outside them.
A : array
    The matrix of the linear equalities ``A @ theta = B``.
B : array
    The right side of ``A @ theta = B``.
C : array
    The matrix of the linear inequalities ``C @ theta >= D``.
D : array
    The right side of ``C @ theta >= D``.
eq_proc : callable
    ``eq_proc(theta)`` returns numbers that must be 0.
ineq_proc : callable
    ``ineq_proc(theta)`` returns numbers that must be 0 or more.
eq_jacobian : callable
    ``eq_jacobian(theta)`` returns the derivatives of ``eq_proc``, with a row for each equality.
ineq_jacobian : callable
    ``ineq_jacobian(theta)`` returns the derivatives of ``ineq_proc``, with a row for each inequality.
active : dict or array
    Which parameters are estimated: a 0 or 1 for each, or a dict such as ``{"a": False}``. The others are fixed at
    their start values.
feasible_test : bool
    Move the start onto the linear constraints before the likelihood is first called, and inside the inequalities if
    the likelihood is undefined there.
"""

COVARIANCE = """
cov_par : str or int
    The covariance of the estimates: ``"hessian"`` (1), the inverse of the observed information; ``"opg"`` (2), that
    of the outer product of the scores; ``"robust"`` (3), the sandwich; ``"cluster"``; ``"hac"``, for serially
    correlated scores; or ``"none"`` (0). The default is ``"hessian"``, unless ``cluster``, ``hac_lags``,
    ``hac_kernel`` or sampling weights imply another.
cluster : str, array or list
    A column name, or a label for each observation, for cluster-robust standard errors. A list of two gives two-way
    clusters.
hac_lags : int
    The number of lags in the HAC covariance; by default ``4 (N/100)^(2/9)``.
hac_kernel : str
    The weights of those lags: ``"bartlett"`` (Newey and West), ``"parzen"`` or ``"quadratic-spectral"``.
df : float
    The degrees of freedom of t ratios and Wald limits; ``np.inf`` gives z. The default is the number of observations
    less the free parameters, or the number of clusters less 1.
"""

DATA = """
weight : str or array
    A column name, or a weight for each observation.
weight_type : str
    ``"frequency"``, the default, treats a weight of 3 as three equal rows. ``"sampling"`` is for survey and
    inverse-probability weights, which are scaled to a mean of 1 and get robust standard errors.
num_obs : float
    The number of observations, where the data do not show it. Weights are rescaled to add up to it.
separable : bool
    Declare that each row's value depends on that row alone, so that a plain function may run on blocks of rows, in
    threads or from a file.
row : int
    Hand the function this many rows at a time, and stream a file. 0 leaves the choice to the fit.
rowfac : float
    A factor on the automatic size of the parts in which a file is streamed.
lag : int
    Call the function once for each observation, with that row last and this many rows before it. The first ``lag``
    rows serve only as lags.
threads : int
    The number of cores for index models, separable functions, replicates and profiles; by default all.
altnam : list of str
    Names for the columns of a matrix, in place of V1, V2 and so on.
vpad : bool
    Pad the numbers in V1, V2 and so on with zeros, to equal length.
"""

DIRECTION = """
algorithm : str, int or callable
    How the Hessian is found during the iterations: ``"bfgs"`` (1), ``"dfp"`` (2), ``"newton"`` (3), ``"bhhh"`` (4),
    ``"scaled-bfgs"`` (5), ``"scaled-dfp"`` (6), or a rule of your own. ``"auto"`` chooses by the cost of derivatives.
    The name of a ``search`` runs that search alone.
switch : array
    Change the algorithm during the fit. Its 4 rows are the algorithm to go to, and a change in the mean
    log-likelihood, a number of iterations and a step length that each trigger the change (0 is never). One column
    switches once, and two alternate.
delta : float
    A floor under the eigenvalues of the mean Hessian in Newton steps, in the parameters' own units.
qp_solver : str
    The solver of the quadratic subproblems: ``"daqp"``, the default, or ``"cvxpy"``, which is the default of the GAUSS
    procedures without ``fast`` in their names.
trust : bool
    Limit each parameter's step to ``trust_radius``.
trust_radius : float
    The longest step of any parameter; 0.001 if only ``trust`` is set. A radius alone turns ``trust`` on.
trust_region : float
    ``trust`` and ``trust_radius`` in one number; 0 is off.
line_search : str, int or callable
    How the length of a step is chosen: ``"one"`` (1), ``"stepbt"`` (2), ``"half"`` (3), ``"brent"`` (4),
    ``"bhhhstep"`` (5), or a search of your own.
max_try : int
    The most trials in a line search, and the number of points in the random search.
extrap : float
    The factor by which BRENT lengthens a step.
interp : float
    The factor by which BRENT shortens a step, and the least share of the promised gain that BHHHSTEP accepts.
grid_search : bool
    Search along the axes when all line searches fail.
grid_search_radius : float
    The reach of that search, as a share of each parameter's size.
rand_radius : float
    When the search along the axes fails too, search at random within this radius; 0 is off.
user_search : bool
    When all line searches fail, first ask for step lengths at the keyboard.
"""

STARTS = """
starts : int
    The number of start values to try: yours, and others scattered around it. The best fit is returned, and
    ``result.optima`` lists the distinct maxima.
start_spread : float
    How far the starts scatter, in multiples of each start value. A parameter with two bounds covers its range.
search : str
    A first stage without derivatives: ``"simplex"`` (Nelder and Mead), ``"powell"``, ``"hooke-jeeves"`` or
    ``"rosenbrock"``.
search_step : float or array
    The first step of that search, for all parameters or for each; by default a quarter of each start value.
state : int
    The seed of all random numbers: scattered starts, the random search and resampling.
"""

DERIVATIVES = """
grad_proc : callable
    ``grad_proc(theta, data)`` returns the gradient of the log-likelihood, by observation (N x K) or in total. NaN
    marks a parameter whose derivative is left to finite differences.
hess_proc : callable
    ``hess_proc(theta, data)`` returns the Hessian of the log-likelihood, in total (K x K) or by observation.
qml_proc : callable
    ``qml_proc(theta, data)`` returns the N x K scores, where ``grad_proc`` gives only their total.
user_num_grad : callable
    ``user_num_grad(fct, theta, data)`` is a numerical gradient of your own, such as ``cml.gradre``.
user_num_hess : callable
    ``user_num_hess(fct, theta, data)`` is a numerical Hessian of your own, which also gives the covariance.
autodiff : bool
    Differentiate the likelihood, ``eq_proc`` and ``ineq_proc`` with JAX. They must be written with ``jax.numpy``.
jit : bool
    Whether a NumPy function is recorded once and replayed with exact derivatives. By default it is, where that is
    possible and saves time. ``True`` raises ``InputError`` if it cannot be, and ``False`` never records.
workers : int
    The number of processes that evaluate a plain likelihood for its finite differences.
grad_method : str or int
    The finite differences of the iterations: ``"central"`` (0), ``"forward"`` (1) or ``"backward"`` (2). This,
    ``grad_order`` and ``grad_step`` make an index model take differences like a plain function, which is much slower.
grad_order : int
    If above 2, the number of points in each finite difference.
grad_step : float
    The step of finite differences, as a share of each parameter's scale; 0 fits it to the function.
grad_check_tol : float
    If above 0, compare your derivatives with finite differences at the start, to this relative tolerance.
"""

STOPPING = """
max_iters : int
    The most iterations from one start, over all attempts.
max_time : float
    The most minutes for the fit, and anew for each call for limits, a test, a profile or draws.
scaled_grad_tol : float
    The tolerance on ``g' inv(H) g`` of the total log-likelihood, which is the squared distance to the maximum in
    standard errors.
dir_tol : float
    The tolerance on the length of the search direction, in the parameters' own scales. Both tolerances must be met.
df_tol : float
    Stop once the mean log-likelihood changes by less. The return code is then 1, unless the point is a maximum.
"""

PRINTING = """
output : int
    1 prints a line for each SQP iteration of the fit, with the scaled gradient before its step; 2 adds the parameters;
    5 or more prints every so-many-th line. 0 also turns off progress bars and the plots of the GAUSS procedures.
diagnostic : int
    1 prints each iteration with its Hessian. 2 stores it in ``result.diagnostic``, and prints a line unless ``output``
    is 0. 3 does both.
callback : callable
    ``callback(state)`` is called after each SQP iteration of the fit, and may change settings or stop it.
key : bool
    Let keys that are pressed during the fit change its settings, as in GAUSS.
par_names : list of str
    The parameters' names, where the start values are no dict; by default P01, P02 and so on.
title : str
    The title of the printed table.
header : str
    What heads the table: t the title, l a line under it, d the date, v the version, and f ``data_name``.
data_name : str
    The name of the data in the header; by default that of their file.
"""

LIMITS = """
alpha : float
    Confidence intervals have the level ``1 - alpha``.
boundary : bool
    Correct the critical values of intervals and tests near a boundary of the feasible set.
select : list
    The parameters for limits, profiles and plots, by name or by number from 1; by default all.
num_cat : int
    The number of steps in a profile, or of bars in a histogram.
width : float
    How far a profile or histogram reaches each way, in standard errors.
center : float or array
    The middle of a profile or histogram, for all parameters or for each; by default the estimates.
increment : float or array
    The step of a profile or histogram, for all parameters or for each; by default it follows from ``width``.
"""

RESAMPLING = """
num_sample : int
    The number of replicates.
boot_fname : path
    A file that keeps the draws, so that a run can be resumed or extended.
bayes_alpha : float
    The exponent of the weights in the weighted likelihood bootstrap.
prior_proc : callable
    ``prior_proc(theta)`` returns the prior density; by default it is flat within the constraints.
log_prior : callable
    ``log_prior(theta)`` returns the logarithm of the prior density, in place of ``prior_proc``.
kernel : str or list
    The kernel of a density estimate, for all parameters or for each: ``"normal"`` (1), ``"epan"`` (2), ``"biwgt"`` (3),
    ``"triang"`` (4), ``"rectang"`` (5) or ``"tnormal"`` (6), the truncated normal.
num_points : int
    The number of points at which a density is computed.
end_points : array
    The first and last of those points; by default the range of the draws.
smoothing : float or array
    The bandwidth of the kernel; by default from Silverman's rule.
truncate : array
    The limits of the truncated normal kernel; by default the range of the draws.
"""

TOPICS = {
    "Constraints": CONSTRAINTS,
    "Covariance": COVARIANCE,
    "Data": DATA,
    "Several starts, and searches without derivatives": STARTS,
    "Stopping": STOPPING,
    "Direction and step": DIRECTION,
    "Derivatives": DERIVATIVES,
    "Printing and steering": PRINTING,
    "Confidence limits and profiles": LIMITS,
    "Resampling and densities": RESAMPLING,
}
