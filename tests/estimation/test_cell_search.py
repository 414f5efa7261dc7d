import numpy as np
import pytest

from geofuse.estimation.cell_search import CELL, SEARCH, cell_costs
from tests.support.signals import noise


def test_cell_costs_are_normalised_squared_differences():
    seen, predicted = noise(12 + 2 * SEARCH, 20 + 2 * SEARCH), noise(12, 20, seed=1)
    costs = cell_costs(seen, predicted, 1e-3)
    assert costs.shape == (12 // CELL, (2 * SEARCH + 1) ** 2, 20 // CELL)
    for row, lag, col in np.ndindex(costs.shape):
        down, across = divmod(lag, 2 * SEARCH + 1)
        own, other = predicted[CELL * row :, CELL * col :], seen[CELL * row + down :, CELL * col + across :]
        own, other = own[:CELL, :CELL], other[:CELL, :CELL]
        assert costs[row, lag, col] == pytest.approx(np.var(own - other) / (own.var() + other.var()), abs=1e-4)
