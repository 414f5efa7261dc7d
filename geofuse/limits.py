"""Sizes beyond which a job is refused before anything is allocated. Listed in docs/files.md."""

MAX_SIDE = 500_000  # pixels
MAX_BANDS = 256
MAX_RATIO = 32  # MS pixel size over pan pixel size
MAX_PSF_SIGMA = 10.0  # pixels
MAX_MAGNITUDE = 1e18  # larger values are fill, such as -3.4e38; float32 cannot square them
MAX_THREADS = 256
MIN_TILE_SIZE = 16  # pixels a side
MAX_TILE_VALUES = 2**30  # pixels times bands in one tile
MAX_TILES = 1_000_000
