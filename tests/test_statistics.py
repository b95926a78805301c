"""Cross-validation, chance levels, and the tables of a paper."""

from dataclasses import replace

import numpy as np
import pynapple as nap
import pytest
from hypothesis import given
from hypothesis import strategies as st
from many_recordings import drifting_null
from scipy import stats
from sklearn import metrics
from sklearn.model_selection import KFold, ShuffleSplit, TimeSeriesSplit

import snpf_dynamax as sd
from snpf_dynamax.decoder.statistics.partition import Timeline, partition

pytestmark = pytest.mark.filterwarnings("error::snpf_dynamax.exceptions.SnpfWarning")
TRACK = sd.scenarios.track_recording()
DECODER = sd.Decoder(progress=False, motion="learned")


@pytest.fixture(scope="module")
def whole():
    return sd.cross_validate(DECODER, TRACK, folds=3, smooth=True, keep_posterior=True)


@pytest.fixture(scope="module")
def fitted():
    train, test = TRACK.split()
    return sd.Decoder(**DECODER.get_params()).fit(train), test


def test_folds_cover_the_recording_on_one_set_of_places(whole, tmp_path):
    np.testing.assert_allclose(whole.time, TRACK.bin_times(1 / 30))
    np.testing.assert_allclose(whole.tracked, TRACK.behaviour(1 / 30))
    assert np.bincount(whole.fold).tolist() == [1200] * 3
    assert np.abs(whole.smoothed_mass @ whole.nodes - whole.estimate(True)[0]).mean() < 0.1
    assert whole.score(True).rmse < whole.score().rmse < 8 and whole.score().coverage > 0.9
    whole.save(tmp_path / "result.npz")
    assert sd.Decoded.load(tmp_path / "result.npz").to_pandas().fold.tolist() == whole.fold.tolist()
    assert "fitted=False" in repr(DECODER)


def test_a_folds_own_behaviour_never_reaches_its_estimates(whole):
    moved = np.where((TRACK.time > 40.1) & (TRACK.time < 79.9), -0.5, 1)[:, None] * TRACK.position
    changed = sd.Recording(TRACK.spike_times, TRACK.spike_units, TRACK.time, moved)
    with pytest.warns(sd.exceptions.SnpfWarning):
        result = sd.cross_validate(DECODER, changed, folds=3)
    middle = whole.fold == 1
    np.testing.assert_allclose(
        result.filtered_means[middle], whole.filtered_means[middle], atol=1e-3
    )


def timeline(bins):
    return Timeline(np.arange(bins) + 0.5, 1.0, np.ones(bins, bool), np.ones(bins, bool), None)


@given(st.integers(100, 300), st.integers(2, 9), st.integers(0, 5))
def test_each_bin_is_tested_once_and_a_gap_away_from_all_that_is_fitted(bins, count, gap):
    folds = partition(timeline(bins), count, None, gap)
    assert (np.sum([fold.tested for fold in folds], axis=0) == 1).all()
    for fitted, tested in folds:
        assert np.abs(np.flatnonzero(fitted)[:, None] - np.flatnonzero(tested)).min() == gap + 1


@pytest.mark.parametrize("splitter", [KFold(4), TimeSeriesSplit(3)])
def test_a_splitters_folds_are_its_own(splitter):
    folds = partition(timeline(50), splitter, None, None)
    for fold, pair in zip(folds, splitter.split(np.zeros(50)), strict=True):
        assert [np.flatnonzero(x).tolist() for x in fold] == [x.tolist() for x in pair]


def test_folds_that_flatter_or_overlap_are_named():
    fine = timeline(600)._replace(width=0.03)
    with pytest.warns(sd.exceptions.InputWarning, match="flatter"):
        partition(fine, KFold(5, shuffle=True, random_state=0), None, None)
    for folds, message in (ShuffleSplit(random_state=0), "none twice"), (1, "2 to"), (2.5, "whole"):
        with pytest.raises(ValueError, match=message):
            sd.cross_validate(DECODER, TRACK, folds)


def test_place_cells_beat_every_shift():
    test = sd.permutation_test(DECODER, TRACK, 39)
    assert test.p_value == 1 / 40 and test.error < 0.2 * test.chance
    with pytest.raises(ValueError, match="give 1 to"):
        sd.permutation_test(DECODER, TRACK, 0)


def test_drifting_rates_do_not_pass_for_a_code_of_slow_behaviour():
    p_values = [sd.permutation_test(DECODER, drifting_null(x, 120), 19).p_value for x in range(20)]
    assert stats.binomtest(np.sum(np.array(p_values) <= 0.1), 20, 0.1, "greater").pvalue > 0.02
    assert 0.35 < np.mean(p_values) < 0.7
    with pytest.warns(sd.exceptions.FitWarning, match="permutation_test|little better"):
        sd.Decoder(**DECODER.get_params()).fit(drifting_null(3))


def test_the_confusion_matrix_is_scikit_learns(whole):
    table = sd.analysis.confusion_matrix(whole, num_bins=4)
    edges = np.linspace(whole.tracked.min(), whole.tracked.max(), 5)[1:-1]
    pair = (np.digitize(x[:, 0], edges) for x in (whole.tracked, whole.filtered_means))
    np.testing.assert_allclose(table, metrics.confusion_matrix(*pair, normalize="true"))
    assert table.index.name == "tracked x (cm)"


def test_errors_by_place_and_speed_find_planted_ones(whole):
    x = whole.tracked
    speed = np.abs(np.gradient(x[:, 0], whole.time))[:, None]
    by_place = sd.analysis.error_by_place(replace(whole, filtered_means=1.1 * x))
    np.testing.assert_allclose(by_place.median_error, by_place.index / 10, atol=0.4)
    by_speed = sd.analysis.error_by_speed(replace(whole, filtered_means=x + speed / 5))
    np.testing.assert_allclose(by_speed.median_error, by_speed.index / 5, rtol=0.03)
    assert by_place.bins.sum() == by_speed.bins.sum() == len(x)
    assert np.average(by_place.rmse**2, weights=by_place.bins) == pytest.approx(np.mean(x**2) / 100)


def test_speed_is_not_taken_across_a_gap_or_a_wrap(whole):
    time = np.r_[1:301, 601:901] / 30
    angle = (2 * time % (2 * np.pi))[:, None]
    ring = replace(whole, time=time, tracked=angle, filtered_means=angle, period=2 * np.pi)
    ring = replace(ring, filtered_covariances=np.ones((600, 1, 1)))
    np.testing.assert_allclose(sd.analysis.error_by_speed(ring).index, 2)


def test_dropping_units_costs_what_decoding_without_them_does(fitted):
    decoder, test = fitted
    curve = sd.analysis.error_by_units(decoder, test, [1, 5, 20], num_draws=2)
    assert curve.groupby("units").rmse.mean().is_monotonic_decreasing
    assert curve.rmse.iloc[-1] == pytest.approx(decoder.score(test).rmse)
    table = sd.analysis.unit_contributions(decoder, test)
    with pytest.warns(sd.exceptions.UnitMismatchWarning):
        without = decoder.score(test.select_units(test.unit_names != "7")).rmse
    assert table.contribution["7"] == pytest.approx(without - curve.rmse.iloc[-1], abs=1e-4)
    assert table.information.sum() == pytest.approx(1)
    with pytest.raises(ValueError, match="from 1 to 20"):
        sd.analysis.error_by_units(decoder, test, [21])


def test_tuning_curves_are_the_true_ones_and_pynapple_decodes_with_them(fitted):
    decoder, test = fitted
    curves = decoder.tuning_curves(40)
    true = 0.2 + 20 * np.exp(
        -(((curves.x.values - np.linspace(0, 200, 20)[:, None]) / 12) ** 2) / 2
    )
    assert (
        curves.dims == ("unit", "x") and np.corrcoef(curves.data.ravel(), true.ravel())[0, 1] > 0.93
    )
    support = nap.IntervalSet(test.start, test.end)
    trains = {
        int(x): nap.Ts(np.sort(test.spike_times[test.spike_units == x])) for x in test.unit_names
    }
    decoded, _ = nap.decode_bayes(curves, nap.TsGroup(trains, support), support, 0.25)
    assert np.median(np.abs(decoded.d - np.interp(decoded.t, test.time, test.position[:, 0]))) < 6
