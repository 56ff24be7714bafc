"""How things run. The mathematics needs only these names; tiles and devices stay in their files."""

from fbjax.kernels.batching import checkpointed, in_bounded_memory, node_kernel, saved
from fbjax.kernels.cells import cell_sums, nearest
from fbjax.kernels.compiling import kernel, pytree, static, to_device, to_host, tracing
from fbjax.kernels.derivatives import differentiated_as, with_tangent_of
from fbjax.kernels.driver import fold, map_chunks, map_rows
from fbjax.kernels.loops import cond, converge, repeat, repeat_while, scan, unfused, varying
from fbjax.kernels.meshes import on_any_mesh
from fbjax.kernels.sizes import coarse_size, fine_size, power_of_two
from fbjax.kernels.tables import blank_tables, padded_to, part_of, put, repeated, some_rows, take
