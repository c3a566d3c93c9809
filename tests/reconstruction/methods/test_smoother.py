import numpy as np

from sr_dask.reconstruction.methods.dynamic import LAG, _smoothed, _State


def filtered(readings, drift):
    mean, variance = np.zeros(1), np.full(1, 1e8)
    for frame, reading in enumerate(readings):
        variance = 1 / (1 / (variance + drift) + 1)
        mean = mean + variance * (reading - mean)
        yield _State(frame, mean, variance, np.full(1, drift), np.ones(1, bool))


def test_the_smoother_streams_and_gives_the_least_squares_track():
    readings, taken = np.random.default_rng(0).normal(size=8 * LAG), []
    states, found = (taken.append(s) or s for s in filtered(readings, 0.5)), []
    for state in _smoothed(states):
        assert len(taken) - len(found) <= 2 * LAG + 1
        found.append((state.mean[0], state.variance[0]))
    steps = np.diff(np.eye(len(readings)), axis=0)
    covariance = np.linalg.inv(np.eye(len(readings)) + steps.T @ steps / 0.5)
    np.testing.assert_allclose(
        np.array(found).T, [covariance @ readings, covariance.diagonal()], atol=1e-3
    )
