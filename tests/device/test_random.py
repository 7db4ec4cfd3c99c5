import numpy as np

from otr_gpu.device.random import uniform


def test_every_library_draws_the_same_numbers(backend):
    drawn = backend.get(uniform((3, 50), 7, like=backend.put([0.0])))
    np.testing.assert_array_equal(drawn, uniform((3, 50), 7, like=np.zeros(1)))


def test_draws_are_uniform_and_uncorrelated():
    rows = np.vstack([uniform((2, 20000), seed, like=np.zeros(1)) for seed in (0, 1, 2)])
    rows = np.vstack([rows, np.roll(rows[0], 1)])
    assert np.abs(np.corrcoef(rows) - np.eye(7)).max() < 0.03
    counts = np.histogram(rows[:6], bins=10, range=(-1, 1))[0]
    assert np.abs(counts / 12000 - 1).max() < 0.04
