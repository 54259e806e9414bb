"""What a fit returns."""

from __future__ import annotations

import inspect
from os import PathLike
from pathlib import Path

from fem_inverse.records.fit import FitRecord


class Result(FitRecord):
    __doc__ = inspect.getdoc(FitRecord)

    def save(self, folder: str | PathLike[str], *, geotiff: bool = False) -> Path:
        """Write the tables, the fields and the report into `folder`, and return the report's path.

        Collective. Files that an earlier run wrote there are replaced; no other file is.
        With `geotiff`, a result on a 2D site is also written as solution.tif.
        """
        from fem_inverse.io.results import save_result  # late: the writers take a while to load

        return save_result(self, Path(folder), geotiff=geotiff)
