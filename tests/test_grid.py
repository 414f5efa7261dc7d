import numpy as np
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio.crs import CRS

from geofuse.grid import AxisMap, Box, Grid, GridMap, map_between, same_crs


@given(st.integers(1, 60), st.integers(1, 60), st.integers(1, 70), st.integers(1, 70))
def test_tiles_cover_every_pixel_once(height, width, tile_height, tile_width):
    box = Box(3, 5, 3 + height, 5 + width)
    covered = np.zeros(box.shape, int)
    for tile in box.tiles(tile_height, tile_width):
        covered[tile.slices_in(box)] += 1
    assert (covered == 1).all()


def test_landsat_ms_pixels_are_centred_on_every_second_pan_pixel():
    ms = Grid((10, 10), Affine(30, 0, 471585, 0, -30, 3787515))
    pan = Grid((19, 19), Affine(15, 0, 471592.5, 0, -15, 3787507.5))
    mapping = map_between(ms, pan)
    np.testing.assert_allclose(mapping.rows.centres(0, 3), [0.5, 2.5, 4.5], atol=1e-9)
    np.testing.assert_allclose(mapping.cols.centres(0, 3), [0.5, 2.5, 4.5], atol=1e-9)


def test_grids_map_when_rotated_together_but_not_when_rotated_apart():
    rotated = Affine.rotation(20)
    fine = Grid((40, 40), rotated)
    np.testing.assert_allclose(map_between(Grid((10, 10), rotated @ Affine.scale(4)), fine).ratio, 4)
    assert map_between(Grid((10, 10), Affine.scale(4)), fine) is None


def test_pixels_centred_in_a_box_are_fewer_than_those_it_touches():
    mapping = GridMap(AxisMap(4, 0.7), AxisMap(4, 0.2))
    assert mapping.touching(Box(0, 0, 2, 2)) == Box(0, 0, 9, 9)
    assert mapping.centred_in(Box(0, 0, 2, 2)) == Box(1, 0, 9, 8)


def test_a_crs_equals_itself_in_another_spelling_but_not_its_neighbour():
    zone = CRS.from_epsg(32723)
    assert same_crs(zone, CRS.from_wkt(zone.to_wkt(version="WKT1_ESRI")))
    assert not same_crs(zone, CRS.from_epsg(32724))
