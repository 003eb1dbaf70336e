"""From a Qiskit circuit and its noise model to a lowered circuit, which every method can run.

Start at `operations`, which defines the flat list of gates, channels, measurements and jumps, and
then read `lowering`, which walks a circuit to make that list. It leaves unitaries to `gates`, asks
`noise.placement` for the channels, and collects both in `writer`. `simplify` and `light_cone` then
shorten a lowered circuit. Nothing here depends on a method.
"""
