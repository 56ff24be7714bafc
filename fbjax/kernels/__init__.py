"""How things run. The mathematics needs only these names; tiles and devices stay in their files."""

from fbjax.kernels.batching import node_kernel
from fbjax.kernels.cells import cell_sums
from fbjax.kernels.compiling import (
    in_place,
    jit_if_traced,
    kernel,
    pytree,
    static,
    to_device,
    to_host,
    tracing,
)
from fbjax.kernels.derivatives import with_tangent_of
from fbjax.kernels.loops import cond, converge, repeat, repeat_while, scan, varying
from fbjax.kernels.tables import blank_tables, put, take
