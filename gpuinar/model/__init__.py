"""The model, its criterion and its options. Arrays only; ``loss`` alone needs JAX."""

from gpuinar.model.counts import *
from gpuinar.model.course import *
from gpuinar.model.criterion import *
from gpuinar.model.deviance import *
from gpuinar.model.options import *
from gpuinar.model.series import *
from gpuinar.model.stack import *
from gpuinar.model.table import *
from gpuinar.model.terms import *
