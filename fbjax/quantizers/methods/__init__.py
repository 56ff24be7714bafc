"""The built-in methods. Their settings are static under `jit`."""

from fbjax.basics.arguments import check_choice
from fbjax.quantizers.method import Method
from fbjax.quantizers.methods.forward_backward import ForwardBackward
from fbjax.quantizers.methods.lloyd import Nested, Stagewise
from fbjax.quantizers.methods.matched import Matched
from fbjax.quantizers.methods.monte_carlo import MonteCarlo, QuasiMonteCarlo
from fbjax.quantizers.methods.node_rule import NodeRule as NodeRule

METHODS: dict[str, Method] = {
    "monte-carlo": MonteCarlo(),
    "quasi-monte-carlo": QuasiMonteCarlo(),
    "stagewise": Stagewise(),
    "forward-backward": ForwardBackward(),
    "nested": Nested(),
    "matched": Matched(),
}


def resolve_method(method: str | Method) -> Method:
    if isinstance(method, Method) and not isinstance(method, type):
        return method
    check_choice("method", method, METHODS)
    return METHODS[str(method)]
