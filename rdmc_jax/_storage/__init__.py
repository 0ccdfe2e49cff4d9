"""Results on disk: the NetCDF format, CSV, and writes that survive a crash.

xarray is slow to import, so it is loaded only once a file is touched.
"""

from .dataset import to_dataset
from .files import InUseError, ResultFileError, load, locked, require_writable, save
