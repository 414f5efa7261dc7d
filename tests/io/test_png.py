import io

import numpy as np
import pytest
from skimage.io import imread

from geofuse.io.output.png import encode_png


@pytest.mark.filterwarnings("error")
def test_a_picture_is_encoded_without_a_warning_of_its_georeferencing():
    picture = np.random.default_rng(0).integers(0, 256, (3, 5, 7), np.uint8)
    np.testing.assert_array_equal(np.moveaxis(imread(io.BytesIO(encode_png(picture))), 2, 0), picture)
