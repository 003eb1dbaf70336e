"""The method "stabilizer": Clifford circuits with noise, through the optional package Stim.

Start at `StabilizerMethod.compile_anew` in `method`. `reading` and `gates` write each gate as
Clifford gates and Pauli rotations, `cancelling` removes the rotations, and `channels` writes noise
as mixtures of Clifford gates and resets. `approximation` bounds the error of those replacements.
`steps` compiles the result, and `program` draws from it with a class of `sampler` or `tableaus`.
"""
