"""The test processes share the cores, so BLAS threads would only contend for them."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
