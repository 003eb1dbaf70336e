"""The ways of simulating a circuit, each in a folder of its own. `registry` lists them.

| Folder | Methods | Holds |
|---|---|---|
| `mps` | `trajectory`, `mpdo` | a matrix product state for each trajectory, or one MPDO |
| `dense` | `statevector`, `density_matrix` | the whole state as one array |
| `heisenberg` | `heisenberg` | the observables, evolved backwards as tensor networks |
| `stabilizer` | `stabilizer` | tableaus or Pauli frames |
| `near_clifford` | `near_clifford` | a Clifford circuit with a few rotations, by clifft |

`run` takes "trajectory" unless it is told otherwise. Where nothing would be truncated, the planner
may hold that method's state as one dense vector, which is quicker (`registry.DENSE_FORMS`).

Start at `mps`. What the methods share, their interface included, is in `qiskit_numu.machinery`.
"""
