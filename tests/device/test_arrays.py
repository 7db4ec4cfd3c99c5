import numpy as np

from otr_gpu.device.arrays import add_at, fetch, indices_to_device, with_rows


def test_rows_are_written_also_where_arrays_are_immutable(backend):
    block = with_rows(backend.put(np.zeros((4, 2))), 1, backend.put(np.ones((2, 2))))
    assert backend.get(block)[:, 0].tolist() == [0, 1, 1, 0]


def test_fetch_restores_each_shape(backend):
    arrays = [np.array(3.0), np.zeros((2, 0)), np.arange(6.0).reshape(2, 3)]
    for found, expected in zip(fetch(*map(backend.put, arrays)), arrays, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


def test_adding_at_positions(backend):
    total = backend.put(np.arange(7.0)) + 0
    add_at(
        total, indices_to_device([[5, 0], [3, 5]], like=total), backend.put([[10, 20], [30, 40]])
    )
    assert backend.get(total).tolist() == [20, 1, 2, 33, 4, 55, 6]
