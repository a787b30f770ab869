"""Where a mixture's usual figures say little, the user is told what to use."""

import numpy as np
import pytest

import smcjs
from smcjs import CJS, MixtureCJS


def test_the_bootstrap_gives_an_interval_to_a_mean_with_a_class_at_one():
    data = smcjs.simulate({"a": 0.5, "b": 0.97}, 0.5, {"a": [30] * 5, "b": [20] * 5}, seed=2)
    results = MixtureCJS(data, "mixture", "1").fit()
    mean = results.mean_probabilities().iloc[0]
    row = results.bootstrap(6, seed=1).mean_probabilities().iloc[0]
    assert mean["status"] == "boundary" and np.isnan(mean["se"])
    assert row["estimate"] == mean["estimate"] and 0.5 < row["lower"] < row["upper"] < 0.85
    figure = pytest.importorskip("matplotlib.figure")
    shown = results.plot_residuals(ax=figure.Figure().subplots()).lines[-1].get_ydata()
    assert shown.max() == results.resid_deviance.max()


def test_a_collapsed_fit_has_no_bootstrap():
    results = MixtureCJS(smcjs.simulate(0.8, 0.5, [50] * 6, seed=3), "mixture", "1").fit()
    with pytest.raises(ValueError, match="collapsed"):
        results.bootstrap(3)


def test_c_hat_over_a_vast_number_of_histories_warns():
    with pytest.warns(smcjs.DataWarning, match="goodness_of_fit"):
        CJS(smcjs.simulate(0.9, 0.3, [4] * 24, seed=1)).fit().estimate_c_hat()


def test_mistakes_name_their_remedy(frame):
    with pytest.raises(smcjs.DataError, match="use MixtureCJS"):
        CJS.from_formula("1", "mixture", frame)
    with pytest.raises(smcjs.DataError, match="mixture is '1', '2'"):
        MixtureCJS.from_formula("1", "mixture", data=frame, fix_phi={"mixture == 1": 0})
    with pytest.raises(TypeError, match="ModelSet"):
        smcjs.fit_models(frame, p="(1|animal)", model=smcjs.MixedCJS, nodes=15)


@pytest.fixture(scope="module")
def shy_and_bold():
    marked = {"shy": [60] * 6, "bold": [40] * 6}
    frame = smcjs.simulate(0.8, {"shy": 0.2, "bold": 0.8}, marked, seed=1).to_frame()
    frame = frame.loc[frame.index.repeat(frame["freq"]), ["ch"]].reset_index(drop=True)
    frame["sex"] = np.random.default_rng(1).choice(["F", "M"], len(frame))
    return MixtureCJS.from_formula(data=frame).capture_data


@pytest.mark.parametrize("fix", [{"fix_p": {"mixture == '1'": 0.8}}, {"fix_pi": 0.4}])
def test_classes_numbered_in_another_way_are_not_averaged_by_number(shy_and_bold, fix):
    usual, marked = MixtureCJS(shy_and_bold).fit(), MixtureCJS(shy_and_bold, **fix).fit()
    models = smcjs.ModelSet([usual, marked])
    means = [own.mean_probabilities("p")["estimate"][0] for own in models.results]
    assert models.average("p")["estimate"].tolist() == pytest.approx(
        [models.table["weight"] @ means]
    )
    alike = smcjs.ModelSet([marked, MixtureCJS(shy_and_bold, "sex", **fix).fit()])
    assert alike.average("p")["mixture"].tolist() == ["1", "2"]


def test_classes_are_ordered_in_each_group_that_has_its_own(shy_and_bold):
    model = MixtureCJS(shy_and_bold, "1", "0 + mixture:sex", "0 + sex")
    usual = model.fit()
    crossed = usual.params.copy()
    males = [name for name in crossed.index if name.startswith("p.") and "[M]" in name]
    crossed[males] = crossed[males[::-1]].to_numpy()
    crossed["pi.sex[M]"] *= -1
    assert model.loglike(crossed) == pytest.approx(usual.llf)
    again = model.fit(start_params=crossed, n_starts=1)
    assert again.params.to_numpy() == pytest.approx(usual.params.to_numpy(), abs=1e-4)


@pytest.mark.parametrize(("larger", "smaller"), [("sex", "1"), ("1", "sex")])
def test_a_test_of_the_classes_warns_of_other_differences(shy_and_bold, larger, smaller):
    mixture = MixtureCJS(shy_and_bold, larger).fit()
    with pytest.warns(smcjs.DataWarning, match="more than the number of classes"):
        mixture.bootstrap_lr_test(CJS(shy_and_bold, smaller).fit(), 2, seed=1)


def test_a_test_of_the_classes_alone_does_not_warn(shy_and_bold, recwarn):
    mixture = MixtureCJS(shy_and_bold, "1", "mixture*sex").fit()
    mixture.bootstrap_lr_test(CJS(shy_and_bold, "1", "0 + sex").fit(), 2, seed=1)
    assert not recwarn


def test_a_constraint_cannot_make_the_classes_the_same(shy_and_bold):
    with pytest.raises(ValueError, match="makes two classes the same"):
        MixtureCJS(shy_and_bold).fit_constrained("p.mixture[T.2] = 0")
