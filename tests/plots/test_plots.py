"""Each plot draws the figures that the tables hold, on the Axes that it is given."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import EDGE

import smcjs
from smcjs import CJS

Figure = pytest.importorskip("matplotlib.figure").Figure


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


def test_estimates_by_time_and_group(dipper, ax):
    results = CJS(dipper, "sex + time").fit()
    assert results.plot(ax=ax) is ax
    males = results.probabilities().query("sex == 'male'")
    assert_allclose(ax.lines[2].get_ydata(), males["estimate"])
    assert_allclose(
        [bar[:, 1] for bar in ax.collections[1].get_segments()], males[["lower", "upper"]]
    )
    assert ax.get_legend_handles_labels()[1] == ["sex female", "sex male"]


def test_flagged_estimates_look_different(free, ax):
    assert [text.get_text() for text in free.plot(ax=ax).texts] == ["confounded"]
    other = CJS.from_formula("1", "time", EDGE).fit().plot("p")
    assert other.lines[1].get_markerfacecolor() == "white" and other.lines[1].get_ydata() == [1]


def test_labels_are_not_read_as_mathematics(frame, ax):
    CJS.from_formula("sex", "1", frame.replace({"M": "$^$"})).fit().plot(ax=ax)
    assert ax.get_xticklabels()[0].get_text() == r"\$^\$"


def test_covariate_with_free_estimates(ax):
    line, yearly = (CJS(smcjs.datasets.load_starling(), f).fit() for f in ("temperature", "time"))
    assert line.plot_covariate("temperature", points=yearly, ax=ax) is ax
    x, y = ax.lines[0].get_data()
    assert (x[0], x[-1]) == (4.05, 6.2)
    assert_allclose(y, line.predict({"temperature": x}))
    assert_allclose(ax.lines[1].get_xydata()[0], [4.05, yearly.predict({"time": 1978})[0]])
    with pytest.raises(ValueError, match="not a numeric variable"):
        line.plot_covariate("rain")


def test_individual_covariate_spans_its_range(frame, ax):
    CJS.from_formula("sex + bs(mass, df=3) + size", "1", frame).fit().plot_covariate("mass", ax=ax)
    assert len(ax.lines) == 2 and ax.lines[0].get_xdata()[-1] == frame["mass"].max()


def test_profile(flood, ax):
    x, y = flood.plot_profile("phi", {"flood": 1}, ax=ax).lines[0].get_data()
    limits = flood.probabilities(interval="profile").loc[1, ["lower", "upper"]].tolist()
    assert_allclose(np.interp(limits, x, y), 3.84, atol=0.02)


def test_surface(dipper, ax):
    results = CJS(dipper).fit()
    assert results.plot_surface("phi", "p", ax=ax) is ax
    phi, p = ax.collections[1].get_paths()[2].vertices[0]
    drop = 2 * (results.llf - CJS(dipper, fix_phi=phi, fix_p=p).fit().llf)
    assert drop == pytest.approx(5.991, abs=0.05)


def test_weights_and_residuals(flood, free, ax):
    models = smcjs.ModelSet([free, flood])
    assert_allclose([bar.get_width() for bar in models.plot(ax=ax).patches], models.table["weight"])
    shown = flood.plot_residuals(kind="pearson").lines[-1].get_ydata()
    assert shown.max() == flood.residuals()["pearson"].max()


def test_a_missing_extra_is_named(flood, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="extra 'plot'"):
        flood.plot()
