"""How many runs go side by side in one call, judged from the program with nothing timed.

A chunk pays some costs once: the call, the launch of each operation, and the reading of shared
data. More runs spread those thinner, and need more cache. So on a CPU a chunk is just large enough
to make them small. Costs are counted in bytes of memory traffic.
"""

import math
import weakref
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, primitives

from ssmd_jax._core.memory import memory_of

PROBE = 9973
"""The chunk to trace. It is prime, so an array whose size it divides has an axis for the runs."""

_CALL_COST = 2**20
_LAUNCH_COST = 2**9
_OWN_OVER_SHARED = 16  # the cost of a chunk's runs over that of what they share
_UNKNOWN_TRIPS = 100  # of a `while_loop`
_CPU_ROOM = 2**26  # bytes for the arrays of a chunk, unless the shared data is larger
_READS_ITS_OPERANDS = (primitives.dot_general_p, primitives.conv_general_dilated_p)


class _Cost(NamedTuple):
    shared: float
    own: float  # to each run
    memory: float  # for each run, if no array is ever freed


_costs: weakref.WeakKeyDictionary[Jaxpr, _Cost] = weakref.WeakKeyDictionary()


def _bytes(variables: list[Any]) -> tuple[int, int]:
    """Those of the arrays that the runs share, and those of each run."""
    arrays = [v.aval for v in variables if hasattr(v.aval, "dtype")]
    sizes = [(math.prod(a.shape), a.dtype.itemsize) for a in arrays]
    shared = sum(size * width for size, width in sizes if size % PROBE)
    return shared, sum(size // PROBE * width for size, width in sizes if not size % PROBE)


def _cost(jaxpr: Jaxpr) -> _Cost:
    if jaxpr in _costs:
        return _costs[jaxpr]
    shared = own = memory = 0.0
    for equation in jaxpr.eqns:
        inner = [getattr(each, "jaxpr", each) for each in jax.tree.leaves(equation.params)]
        bodies = [_cost(each) for each in inner if isinstance(each, Jaxpr)]
        trips = _UNKNOWN_TRIPS if equation.primitive is primitives.while_p else 1
        trips = equation.params.get("length", trips)
        read = equation.invars if equation.primitive in _READS_ITS_OPERANDS else []
        direct = (0, 0) if bodies else _bytes([*read, *equation.outvars])
        shared += _LAUNCH_COST + direct[0] + trips * sum(body.shared for body in bodies)
        own += direct[1] + trips * sum(body.own for body in bodies)
        memory += _bytes(equation.outvars)[1] + sum(body.memory for body in bodies)
    _costs[jaxpr] = _Cost(shared, own, memory)
    return _costs[jaxpr]


def choose(probe: Jaxpr, device: Any, num_runs: int, num_workers: int) -> int:
    """A size that gives each worker the same number of chunks. `probe` is for `PROBE` runs."""
    cost = _cost(probe)
    if device.platform == "cpu":
        enough = _OWN_OVER_SHARED * (_CALL_COST + cost.shared) / max(cost.own, 1)
        room: float = max(_CPU_ROOM, _bytes([*probe.invars, *probe.constvars])[0])
    else:
        enough, room = num_runs, memory_of(device) / 2
    largest = max(1, math.floor(min(enough, room / max(cost.memory, 1))))
    rounds = math.ceil(num_runs / (largest * num_workers))
    return math.ceil(num_runs / (rounds * num_workers))
