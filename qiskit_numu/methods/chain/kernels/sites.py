"""Adding sites to an MPS and dropping them, so that it holds only the qubits that are in use.

The chain keeps its `num_sites`. Those not in use are in |0⟩ at its right end, where the block never
goes. The very last is never used, so its entry in the table of sites can stand for any of them.
"""

from qiskit_numu.jit.buffers import take
from qiskit_numu.jit.kernels import kernel
from qiskit_numu.jit.status import GROW, NEXT
from qiskit_numu.jit.structs import copy_structs
from qiskit_numu.linalg.meter import loop_cost
from qiskit_numu.methods.chain.kernels.chain import Chain, fits, keep_spare
from qiskit_numu.methods.chain.kernels.operators import block_slices
from qiskit_numu.methods.machine.structs import Legs


@kernel
def add_site(chain: Chain, site: int) -> int:
    """Give the block one more leg, in |0⟩. The sites from `site` on move up by one."""
    centre = chain.centre
    if not fits(chain, 2 * centre.size):
        return GROW
    out = take(chain.spare, 2 * centre.size)
    data, before, _, after = block_slices(chain, Legs(site, 0, 1))
    for i in range(before):
        for j in range(after):
            out[2 * i * after + j], out[(2 * i + 1) * after + j] = data[i * after + j], 0.0
    keep_spare(chain)
    for index in range(chain.num_sites - 2, centre.high, -1):
        copy_structs(chain.sites[index], chain.sites[index - 1], 1)
    centre.high, centre.size = centre.high + 1, 2 * centre.size
    chain.meter.work += loop_cost(centre.size)
    return NEXT


@kernel
def drop_site(chain: Chain, site: int) -> int:
    """Remove a leg of the block that was just measured. One of its two slices is zero."""
    centre, out = chain.centre, take(chain.spare, chain.centre.size // 2)
    data, before, _, after = block_slices(chain, Legs(site, 1, 1))
    for i in range(before):
        for j in range(after):
            out[i * after + j] = data[2 * i * after + j] + data[(2 * i + 1) * after + j]
    keep_spare(chain)
    for index in range(centre.high, chain.num_sites):
        copy_structs(chain.sites[index - 1], chain.sites[index], 1)
    centre.high, centre.size = centre.high - 1, centre.size // 2
    chain.meter.work += loop_cost(centre.size)
    return NEXT
