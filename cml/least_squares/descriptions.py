"""The one text of each option of nl, in the numpydoc form. One that Settings also has overrides the text there."""

LEAST_SQUARES = """
response : str or array
    For a model that is a Python function: the dependent variable, as a column name or as its values.
parameters : list of str
    For a model that is a Python function: the names of its parameters. Start values that are not given are 0.
nparameters : int
    For a model that is a Python function: the number of its parameters, which are then named ``b1``, ``b2``, ...
template : callable
    A family of curves of your own, for a model such as ``"name: y x"``. ``template(frame, weights, *columns)`` gets
    the rows that take part, their weights and the column names, and returns the equation as text. For Stata's
    ``"name @ y x"`` it is the regression function itself.
lnlsq : float
    Fit ``ln(y - lnlsq)``, for errors that multiply. The sums of squares stay on the scale of y.
loss : str or callable
    Each row's loss, in place of its squared residual: text in ``obs``, ``pred`` and the parameters, such as
    ``"abs(obs - pred)"``, or a function ``loss(observed, predicted, theta)``. The variance is then a sandwich.
where : str or array of bool
    The rows to use, as a condition such as ``"age > 17"`` or as a mask.
miss : str
    What to do with rows that lack a value which the model uses: ``"refuse"`` or ``"drop"``.
variables : str or list of str
    Leave out the rows that lack a value in any of these columns. Ranges such as ``"x1-x5"`` and wildcards work.
weight_type : str
    What the weights are: ``"analytic"``, the default, for weights that are inversely proportional to the errors'
    variances; ``"frequency"``; ``"importance"``; or ``"sampling"``, which get robust standard errors. Rows of weight 0
    drop out, but stay in the recursion of ``@cum``.
sigma : str, array or float
    The known standard deviations of the errors, in place of ``weight``. The error variance is then not estimated, so
    the ratios are normal, and the table has a chi-square test of the fit.
vce : str
    The covariance of the estimates, with Stata's small-sample factors: ``"gnr"``, that of the Gauss-Newton regression;
    ``"robust"``, ``"hc2"`` or ``"hc3"``, for unequal error variances; ``"cluster"``; ``"hac"``; ``"bootstrap"``;
    ``"jackknife"``; or ``"none"``. Stata's longer forms work too, as in ``"cluster id"`` and ``"hac nwest 3"``. The
    default is ``"gnr"``, unless ``cluster``, the HAC options, sampling weights or a ``loss`` imply another.
hac_lags : int
    The number of lags in the HAC covariance; by default N - 2, as in Stata.
noconstant : bool
    Declare that the model has no constant term, so that the sums of squares are not centred. By default the constant
    is the first parameter whose derivative is the same in all rows.
hasconstant : str
    The name of the parameter that is to count as the constant term.
method : str
    ``"lm"`` is Levenberg-Marquardt with scaling and geodesic acceleration, and variable projection if that stalls.
    ``"gauss-newton"`` is Stata's method, with step halving. ``"sqp"`` is the solver of `fit`. The name of a ``search``
    runs that search alone. The default is ``"lm"``, but ``"sqp"`` under constraints or settings of that solver.
eps : float
    The relative change in the parameters and the sum of squares at which Gauss-Newton stops; by default 1e-5. Setting
    it selects that method. It is also the tolerance of the search for a constant term.
delta : float
    The relative step of Gauss-Newton's finite differences; 0 stands for Stata's 4e-7. Setting it selects that method.
title2 : str
    A subtitle, which follows the title of the printed table.
log : bool
    Print the sum of squares at each iteration.
trace : bool
    Print the parameters at each iteration too.
"""
