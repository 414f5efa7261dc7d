"""What is to be written, and GDAL's part in writing it."""

import errno
import os
import re
import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

from geofuse.errors import OutputError
from geofuse.grid import Box, Grid
from geofuse.io import gdal
from geofuse.io.metadata import Metadata
from geofuse.io.output.placing import explained, in_words, try_writing
from geofuse.io.output.profile import as_keywords
from geofuse.ops.encoding import Encoding

# Asked for every domain of tags, GDAL 3.10's COG driver drops a band's default one. Those tags travel in this domain.
STAND_IN_DOMAIN = "GEOFUSE_DEFAULT"
_OF_THE_DISK = re.compile(r"writ|seek|I/?O error|disk|directory|create|blocks are missing|unknown", re.I)
_ARGUMENTS = "bidx", "ns"  # of rasterio's update_tags
LOSSY = "JPEG", "WEBP", "JXL"


@dataclass(frozen=True)
class Overviews:
    count: int | None  # by default, down to one block
    nearest: Collection[int]  # the bands that are not averaged


@dataclass(frozen=True)
class Output:
    path: Path
    grid: Grid
    encoding: Encoding
    metadata: Metadata
    options: Mapping[str, str]  # of the GTiff driver
    # False where nodata is held in reserve, to be declared only if a pixel turns out to need it.
    declare_nodata: bool = True
    cog: Mapping[str, str] | None = None  # options of the COG driver, if the finished file is to be copied by it
    overviews: Overviews | None = None  # of a COG that is written in one pass instead

    @property
    def is_lossy(self) -> bool:
        return any((self.cog or self.options).get(key) in LOSSY for key in ("COMPRESS", "OVERVIEW_COMPRESS"))

    def write_header(self, path: Path, used_nodata: bool) -> tuple[int, int]:
        """Write the GeoTIFF with all its metadata and no block. Return the shape of its blocks."""
        path.unlink(missing_ok=True)
        has_gaps = self.declare_nodata or used_nodata
        with (
            writing(self.path),
            rasterio.open(
                path,
                "w",
                driver="GTiff",
                height=self.grid.shape[0],
                width=self.grid.shape[1],
                count=len(self.metadata.bands),
                dtype=self.encoding.dtype,
                crs=self.grid.crs,
                transform=self.grid.transform,
                nodata=self.encoding.nodata if has_gaps and not self.encoding.masked else None,
                sparse_ok=True,
                **as_keywords(self.options),
            ) as dataset,
        ):
            self.metadata.write(dataset)
            for index, band in enumerate(self.metadata.bands if self.cog else (), start=1):
                dataset.update_tags(
                    index, STAND_IN_DOMAIN, **{k: v for k, v in band.tags.items() if k not in _ARGUMENTS}
                )
            if has_gaps and self.encoding.masked:  # this makes its directory; an empty block is not stored
                dataset.write_mask(np.zeros((1, 1), np.uint8), gdal.window(Box(0, 0, 1, 1)))
            shape: Any = dataset.block_shapes[0]
        return shape


def too_large(path: Path) -> OutputError:
    return OutputError(f"{path}: is over 4 GB. Pass `creation_options={{'BIGTIFF': 'YES'}}`.")


@contextmanager
def writing(path: Path, size: int = 2**20) -> Iterator[list[str]]:
    """Raise for a failed write; most of GDAL's show only in its log. Yield the list of failures, to add to.

    ``size`` is the most bytes that GDAL may write.
    """
    with explained(path), gdal.Log() as log:
        try:
            with log.listening():
                yield log.errors
        except (*gdal.ERRORS, SystemError) as error:  # the last is rasterio's, where GDAL fails without a word
            log.errors.append(gdal.reason(error))
    if log.errors:
        if cause := _system_error(path.resolve().parent, log.errors, size):
            raise OutputError(in_words(path, cause))
        raise OutputError(f"{path}: could not be written ({log.errors[0]}). Run again, or choose another folder.")


def _system_error(folder: Path, complaints: list[str], size: int) -> OSError | None:
    """GDAL seldom passes the system's reason on, and removes what it wrote. So the disk is asked again."""
    for code in errno.errorcode:
        if any(os.strerror(code) in complaint for complaint in complaints):
            return OSError(code, os.strerror(code))
    if not any(map(_OF_THE_DISK.search, complaints)):
        return None
    try:
        if shutil.disk_usage(folder).free < size:
            return OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        try_writing(folder, size)
    except OSError as error:
        return error
    return None
