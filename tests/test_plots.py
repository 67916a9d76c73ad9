"""The figures show all of the data, truthfully and legibly, also where the data are awkward."""

import numpy as np
import pytest
from scipy import stats

import cml
import cmlcount
from cml.inference.inversion.profile import Trace
from cml.optimize.solution import Iteration
from cml.report.convergence import convergence_figure
from cml.report.figures import label
from cml.report.inference_plots import profile_figure

RANDOM = np.random.default_rng(0)
NORMAL, COUNTS = RANDOM.normal(size=400), RANDOM.poisson(2, 500)
LONG = "household_income_in_$_per_capita_$_lagged_two_years"


def notes(panel):
    return "".join(text.get_text() for text in panel.texts)


def frequencies(panel):
    """The observed and the fitted frequency of each bar of a rootogram."""
    return np.array([(bar.get_height(), bar.get_y() + bar.get_height()) for bar in panel.patches]).T ** 2


@pytest.mark.filterwarnings("ignore::cml.CMLWarning")
@pytest.mark.parametrize(
    ("model", "y", "options"),
    [
        (cmlcount.poisson, np.r_[COUNTS, 40, 60], {}),
        (cmlcount.poisson, np.r_[COUNTS + 5000, 0, 3], {}),
        (cmlcount.poisson, np.r_[COUNTS + 1, 90], {"truncated": True}),
        (cmlcount.poisson, COUNTS / 3, {}),
        (cmlcount.negbin, np.r_[COUNTS + 1, 90], {"truncated": True, "weight": np.arange(501) % 3}),
        (cmlcount.hurdlep, np.r_[COUNTS[:20], 10**6], {}),
    ],
)
def test_a_rootogram_holds_every_observation_and_all_the_probability(model, y, options):
    result = model("y ~ 1", {"y": y}, **options)
    observed, fitted = frequencies(result.plot().axes[0])
    assert observed.sum() == pytest.approx(result.nobs) and fitted.sum() == pytest.approx(result.nobs)
    assert np.count_nonzero(observed) > 2


def test_a_rootogram_names_its_pooled_tail():
    result = cmlcount.poisson("y ~ 1", {"y": np.r_[COUNTS, 40, 60]})
    panel = result.plot().axes[0]
    first = len(panel.patches) - 1
    assert panel.get_legend().get_texts()[-1].get_text() == f"≥{first} (largest 60)"
    assert frequencies(panel)[1, -1] == pytest.approx(502 * stats.poisson.sf(first - 1, np.exp(result.x[0])))


@pytest.mark.parametrize(
    ("model", "options"), [(cmlcount.negbin, {}), (cmlcount.negbin, {"truncated": True}), (cmlcount.hurdlep, {})]
)
def test_a_wide_bar_has_the_fitted_probability_of_all_its_counts(model, options):
    y = stats.nbinom.ppf(np.linspace(0.01, 0.99, 99), 0.3, 0.003) + bool(options)
    result = model("y ~ 1", {"y": y}, **options)
    panel = result.plot().axes[0]
    width = round(panel.patches[1].get_x() - panel.patches[0].get_x())
    chances = result.predict(kind="probability", at=np.arange(10 * width) + bool(options)).sum(axis=0)
    assert width > 5
    np.testing.assert_allclose(frequencies(panel)[1, :10], chances.reshape(10, width).sum(axis=1), atol=1e-9)


def test_a_rootogram_shows_missing_zeros_and_ignores_rows_without_weight():
    result = cmlcount.poisson("y ~ 1", {"y": [2, 3, 4, 900]}, weight=[50, 30, 20, 0])
    np.testing.assert_allclose(frequencies(result.plot().axes[0])[0], [0, 0, 50, 30, 20, 0])


def test_a_rootogram_of_many_rows_keeps_a_heavy_one():
    weights, exposure = np.ones((2, 60_000))
    weights[7], exposure[7] = 60_000, 10
    result = cmlcount.poisson("y ~ 1", {"y": exposure}, exposure, weight=weights)
    assert frequencies(result.plot().axes[0])[1, 0] == pytest.approx(60_000 * np.exp(-1), rel=0.01)


def test_survival_curves_fill_their_panel():
    times = stats.expon.ppf(np.linspace(0.01, 0.99, 99))
    assert cmlcount.expon("t ~ 1", {"t": times}).plot().axes[0].get_xscale() == "linear"
    assert cmlcount.expon("t ~ 1", {"t": np.r_[times, 4000]}).plot().axes[0].get_xscale() == "symlog"
    censored = cmlcount.expon("t ~ 1", {"t": np.minimum(times, 0.05)}, censor=times < 0.05)
    assert 0.9 < censored.plot().axes[0].get_ylim()[0] < 0.96


@pytest.mark.parametrize(
    ("values", "options", "left_out", "note"),
    [
        (NORMAL, {}, 0, ""),
        (np.r_[NORMAL, -80, 300], {}, 2, "1 below, down to -80\n1 above, up to 300"),
        (np.r_[np.abs(NORMAL[:300]), np.zeros(100)], {}, 0, "25% at 0"),
        (np.r_[-np.abs(NORMAL[:300]), np.zeros(100)], {"center": 0, "increment": 1}, 0, "25% at 0"),
        (np.linspace(0.05, 9.95, 100), {"center": 4, "increment": 2, "num_cat": 4}, 20, "20 above, up to 9.95"),
        (0.1 + 1e-17 * NORMAL, {}, 0, "100% at 0.1"),
        (np.full(50, 1e20), {}, 0, "100% at 1e+20"),
    ],
)
def test_each_bar_of_a_histogram_counts_the_draws_under_it(values, options, left_out, note):
    outputs = cml.CMLHist(values[:, None], **options)
    (panel,) = outputs.figure.axes
    under = [np.sum((values >= bar.get_x()) & (values <= bar.get_x() + bar.get_width())) for bar in panel.patches]
    assert [bar.get_height() for bar in panel.patches] == under
    assert (sum(under), outputs[0].sum(), notes(panel)) == (len(values) - left_out, len(values), note)
    assert np.count_nonzero(under) > 2 or note.startswith("100%")


def test_joint_frequencies_leave_out_what_lies_beyond_the_bars():
    draws = NORMAL.reshape(100, 4)
    panel = cml.CMLHist(draws, center=0, increment=0.5, num_cat=4).figure.axes[1]
    assert panel.collections[0].get_array().sum() == (np.abs(draws[:, :2]) < 1).all(axis=1).sum()


@pytest.mark.parametrize(
    ("values", "options", "area", "note"),
    [
        (np.r_[NORMAL, 3000], {}, 1, "1 above, up to 3000"),
        (np.r_[NORMAL, NORMAL[:20] + 3000], {}, 1, ""),
        (NORMAL, {"end_points": [-500, 500]}, 1, ""),
        (np.r_[np.abs(NORMAL), np.zeros(400)], {}, 0.5, "50% at 0"),
        (0.1 + 1e-17 * NORMAL, {}, 0, "100% at 0.1"),
        (np.r_[np.zeros(9), 1], {}, 0, "90% at 0\n1 above, up to 1"),
    ],
)
def test_the_area_under_a_density_is_the_share_of_its_draws(values, options, area, note):
    outputs = cml.CMLDensity(values[:, None], **options)
    (panel,) = outputs.figure.axes
    points, heights = panel.lines[0].get_data()
    assert np.trapezoid(heights, points) == pytest.approx(area, abs=0.02)
    assert notes(panel) == note
    assert list(outputs[0][[0, -1], 0]) == options.get("end_points", [values.min(), values.max()])


def test_an_ordinary_density_is_drawn_as_it_is_returned():
    points, heights, _ = outputs = cml.CMLDensity(NORMAL[:, None])
    np.testing.assert_allclose(outputs.figure.axes[0].lines[0].get_xydata(), np.hstack([points, heights]))


def test_long_names_stay_whole_and_inside_the_figure():
    assert label(LONG, 20).replace("\n", "") == label(LONG) == LONG.replace("$", r"\$")
    figure = cml.CMLDensity(1e-9 * NORMAL.reshape(200, 2), par_names=[LONG, "_" + LONG]).figure
    figure.draw_without_rendering()
    left, right = (panel.xaxis.label.get_window_extent() for panel in figure.axes)
    assert 0 < left.x0 < left.x1 < right.x0 < right.x1 < figure.bbox.x1
    assert not figure.axes[0].xaxis.get_offset_text().get_text()
    assert "2e\N{MINUS SIGN}9" in [tick.get_text() for tick in figure.axes[0].get_xticklabels()]


def test_many_parameters_are_drawn_without_their_pairs():
    grid, names = np.linspace(-2, 2, 5), list("abcdefghijk")
    traces = [Trace(place, np.outer(grid, np.ones(11)), -(grid**2) / 2, grid, grid) for place in range(11)]
    assert [panel.get_title() for panel in profile_figure(traces, names, np.zeros(11)).axes] == names


def test_a_pole_cuts_the_profile_axis_on_its_own_side_only():
    grid = np.linspace(-2, 2, 5)
    trace = Trace(0, grid[:, None], grid, np.array([-900, -2, 0, 1, 1.5]), grid)
    assert profile_figure([trace], ["variance"], np.zeros(1)).axes[0].get_ylim() == pytest.approx((-6.3, 2.1))


def test_an_empty_profile_is_not_plotted():
    with pytest.raises(cml.InputError, match="no profile to plot"):
        cmlcount.poisson("y ~ 1", {"y": COUNTS}).profile([]).plot()


def test_convergence_to_zero_with_parameters_of_mixed_sizes():
    history = [Iteration(loglik, "newton", "stepbt", 1.0) for loglik in (-1.0, 0.0)]
    figure = convergence_figure(history, 0.0, [LONG, "_b"], np.array([[1e6, 1e-3], [2e6, 2e-3]]))
    assert figure.axes[0].get_ylim()[0] > 1e-17 and figure.axes[2].get_yscale() == "symlog"
    assert figure.legends[0].get_texts()[1].get_text() == " _b" and figure.get_figwidth() > 14


def test_a_regression_of_many_rows_shows_its_outlier():
    y = np.tile(NORMAL, 50)
    y[9998] = 50
    top, bottom = cml.nl("y = {a} + {b}*x", {"x": np.arange(20_000.0), "y": y}).plot().axes
    assert top.get_ylim()[1] > 50 and bottom.get_ylim()[1] > 49
