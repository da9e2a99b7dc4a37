"""Small tools that every part may use. Those for kernels, which need JAX, are imported from their files."""

from gpuinar.common.batches import *
from gpuinar.common.errors import *
from gpuinar.common.files import *
from gpuinar.common.frozen import *
from gpuinar.common.hardware import *
from gpuinar.common.lazy import *
from gpuinar.common.progress import *
from gpuinar.common.wording import *
