"""Results on disk: the NetCDF format, CSV, and writes that survive a crash.

xarray is slow to import, so it is loaded only once a file is touched.
"""

from .atomic import require_writable
from .dataset import to_dataset
from .files import ResultFileError, load, save
from .lock import InUseError, locked

__all__ = [
    "InUseError",
    "ResultFileError",
    "load",
    "locked",
    "require_writable",
    "save",
    "to_dataset",
]
