"""The methods "trajectory" (one MPS for each trajectory) and "mpdo" (the density operator).

`method` is where a run starts. `compile` turns the circuit into a list of steps, and `runner` has
the interpreter (`machinery.interpreter`) run them on the tensors, by the routines in `kernels`.

A trajectory meets amplitude damping, E₀ = diag(1, √(1 − γ)) and E₁ = √γ |0⟩⟨1|, like this:

1. Before the run, `unravelings.unravel` makes the channel a DRAW_KRAUS choice between E₀ and E₁.
2. A FOCUS step moves the orthogonality centre, the *block*, onto the qubit (`kernels.canonical`).
   After a gate on neighbours it is there already, and still holds their two sites as one tensor.
3. All other sites are isometries, so the block alone gives the qubit's reduced state ρ
   (`kernels.operators.reduced_state`).
4. An adaptive unraveling replaces the E_k by F_j = Σ_k u[j, k] E_k, with a unitary u chosen to
   leave little entanglement: from ρ alone (`unravelings.numu`), or from the MPS (`adaptive`).
5. The interpreter draws j with p_j = tr F_j ρ F_j† (`unravelings.histories.choose`), and applies
   F_j / √p_j to the block (`kernels.operators.apply`).
6. The next FOCUS splits the two sites and truncates their bond, which is where a good u pays.
   If the block was one site, the bonds shrink only when they are next truncated.

On an MPDO a channel is a linear map like a gate, and only measurements draw an outcome.
"""
