"""Scores against brute force."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oe_replay_plugin._analysis.scoring import apply_lockout, score
from oe_replay_plugin._errors import ReplayError

intervals = st.lists(
    st.tuples(st.integers(0, 60), st.integers(0, 12)).map(lambda p: (p[0], sum(p))), max_size=8
)


@settings(derandomize=True, deadline=None)
@given(intervals, intervals, st.integers(0, 6), st.integers(0, 2))
def test_score_equals_brute_force(detections, truth, min_length, tolerance):
    def overlap(detection, event):
        return detection[0] <= event[1] + tolerance and detection[1] >= event[0] - tolerance

    scored = [event for event in truth if event[1] - event[0] >= min_length]
    lags = [[d[0] - event[0] for d in detections if overlap(d, event)] for event in scored]
    false = sum(not any(overlap(d, event) for event in truth) for d in detections)
    result = score(detections, truth, 120, min_length, tolerance)
    assert list(result.delays_s) == [min(lag) for lag in lags if lag]
    assert (result.hits, result.total) == (sum(map(bool, lags)), len(scored))
    assert (result.false_count, result.false_per_minute) == (false, false / 2)
    assert list(result.found) == [any(overlap(d, e) for d in detections) for e in truth]


def test_summaries():
    result = score([[1.25, 1.25]], [[1, 2], [3, 4]], 60)
    assert (result.recall, result.median_delay_s) == (0.5, 0.25)
    assert np.isnan(score([], [], 1).recall) and np.isnan(score([], [], 1).median_delay_s)


@pytest.mark.parametrize("bad", [[[1, 2, 3]], [[2, 1]], [[1, np.nan]], [1, 2]])
def test_what_is_not_an_interval_is_refused(bad):
    with pytest.raises(ReplayError, match="not intervals"):
        score(bad, [[0, 1]], 10)


def test_lockout_runs_from_the_last_time_kept():
    assert list(apply_lockout([0.3, 0.1, 0.25, 0.45, 0.55], 0.2)) == [1, 1, 0, 0, 1]
