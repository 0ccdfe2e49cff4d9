from . import _precision
from ._packets import *
from ._stability import *
from ._estimators import *
from ._methods import *
from ._samplers import *
from . import models
