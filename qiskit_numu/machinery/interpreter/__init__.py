"""The interpreter that the MPS, MPDO and dense methods share, and the programs that it runs.

A lowered circuit becomes a program in three stages:

1. `representations` turns each operation into *actions*. A gate becomes a `Map`. A channel becomes
   a `Map` on a density operator, and on a pure state a `Draw` among its unraveling's outcomes.
2. `fusion` gathers neighbouring actions into fused gates, and multiplies adjacent maps.
3. The method orders the fused gates and assigns sites to their qubits. Its subclass of
   `emitter.Emitter` writes each action as a *step*, a row of integers that points into pools of
   numbers. `codes` lists the kinds of step, and `program` holds the result.

To run a batch of trajectories, `runner` allocates a *machine* (`structs`) and calls
`kernels.interpret`, which executes steps until it needs Python. `shots` writes the terminal
measurements. Start at `kernels`, whose docstring follows a damping channel through a trajectory.
"""
