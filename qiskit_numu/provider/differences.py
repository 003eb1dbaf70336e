"""Gradients from values alone, for the jobs that have no reverse mode.

Let f be the value as a function of one parameter θ, and σ the error of a value.

If θ occurs in a single rotation, through the angle ωθ + φ, then f is a sinusoid, and the
parameter-shift rule f′ = ω (f(θ + π/2ω) − f(θ − π/2ω)) / 2 is exact.

Otherwise f′ is the central difference of the sixth order, with a step h. Its distance from that of
the fourth order counts as an error, beside the errors of the values. The step follows from how fast
the circuit's gates U change: no frequency of f exceeds Ω = 2 Σ ‖dU/dθ‖, so the formula of the
fourth order is off by a share (Ωh)⁴/30 at most, while the values' errors add about σ/h.
"""

import contextlib
import math
import warnings
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression, QuantumCircuit
from qiskit.exceptions import QiskitError

from qiskit_numu.frontend.bindings import bind_circuit, is_unbound
from qiskit_numu.frontend.observables import Observable
from qiskit_numu.frontend.operations import Gate, ProductSum
from qiskit_numu.machinery.interface import Gradient
from qiskit_numu.provider.estimation import Estimates
from qiskit_numu.provider.sources import NoisyCircuit

# Gates whose value is a sinusoid of period 2π in each angle.
_ROTATIONS = frozenset(
    {"rx", "ry", "rz", "p", "u", "u1", "u2", "u3", "cp", "rxx", "ryy", "rzz", "rzx"}
)
# The weights of f(θ + kh) − f(θ − kh), for k = 1, 2, 3, in the central differences of two orders.
_SIXTH, _FOURTH = np.array([3 / 4, -3 / 20, 1 / 60]), np.array([2 / 3, -1 / 12, 0.0])
_VALUE_ROUNDING = 1e-14  # of a value, as a share of the observable's size
_JUMP = 0.01  # a gate that changes by more than this in a tiny step was synthesised anew


def gradient_by_differences(
    circuit: NoisyCircuit,
    observable: Observable,
    estimate: Callable[..., Estimates],
    point: np.ndarray,
    wanted: Sequence[int],
) -> tuple[Gradient, str]:
    """Return the derivatives by the parameters with some numbers, and the method of the values.

    `estimate` takes points, the number of a random stream, and a `tightening` of the precision.
    """
    frequencies = _single_frequencies(circuit.circuit, wanted)
    centre, size = estimate(point[None]), sum(abs(term.coefficient) for term in observable) or 1.0
    method = centre.outcomes[0][0].metadata.method
    noise = centre.stds.item() + _VALUE_ROUNDING * size
    others = [k for k in wanted if k not in frequencies]
    if wanted and noise > 1e-9 * size:
        warnings.warn(
            f"This gradient takes {2 * len(frequencies) + 6 * len(others)} runs by "
            f"method={method!r}, since no method with a reverse mode suits the job. Those are "
            "'statevector' without noise, 'density_matrix' and 'heisenberg', on circuits without "
            "feed-forward.",
            stacklevel=4,
        )

    def differences(
        numbers: Sequence[int], steps: np.ndarray, stream: int, tightening: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """f(θ + s) − f(θ − s) and its error, for the steps s [parameter, k]."""
        moves = steps[..., None] * (np.arange(len(point)) == np.array(numbers)[:, None, None])
        points = (point + np.stack([moves, -moves])).reshape(-1, len(point))
        found = estimate(points, stream, tightening=tightening)
        means, stds = found.means.reshape(2, *steps.shape), found.stds.reshape(2, *steps.shape)
        return means[0] - means[1], np.hypot(*stds) + _VALUE_ROUNDING * size

    derivatives, errors = np.zeros((2, len(point)))
    if frequencies:
        numbers, omega = [*frequencies], np.array([[*frequencies.values()]]).T
        change, error = differences(numbers, np.pi / 2 / omega, stream=1)
        derivatives[numbers] = (omega * change / 2)[:, 0]
        errors[numbers] = (omega * error / 2)[:, 0]
    gates = [_Gates(circuit, observable, point, k) for k in others]
    # A parameter of n gates gets the trajectories that shifting each gate on its own would take.
    tightening = math.sqrt(max([1, *(each.count for each in gates)]))
    noise = noise / tightening if centre.outcomes[0][1].sampling.any() else noise
    for stream in (2, 3) if others else ():
        # This Ωh balances the two errors, for a value that swings by a share of its range.
        steps = np.array([each.step(min(1.0, (100 * noise / size) ** 0.2)) for each in gates])
        change, error = differences(others, np.outer(steps, [1, 2, 3]), stream, tightening)
        derivatives[others] = change @ _SIXTH / steps
        differencing = change @ (_SIXTH - _FOURTH)
        errors[others] = np.hypot(np.sqrt(error**2 @ _SIXTH**2), differencing) / steps
        # A value at special angles may be exact while those beside it are not.
        if error.max() < 100 * noise:
            break
        noise = error.max()
    return Gradient(centre.means.item(), derivatives[list(wanted)], errors.max(initial=0.0)), method


class _Gates:
    """How far the gates in an observable's light cone move with the parameter of some number.

    Attributes:
        count: how many of them move.
    """

    def __init__(
        self, circuit: NoisyCircuit, observable: Observable, point: np.ndarray, number: int
    ) -> None:
        self._circuit, self._observables = circuit, (observable,)
        self._point, self._direction = point, np.arange(len(point)) == number
        self._here, self._tiny = self._matrices(0.0), max(1e-8 * abs(point[number]), 1e-12)
        changes = self._changes(self._tiny)
        self._is_smooth = changes < _JUMP
        self.count = int(np.count_nonzero(changes[self._is_smooth]))

    def step(self, phase: float) -> float:
        """Return the step h at which Ωh is about `phase`.

        The reach 3h grows from a tiny one, and slowly enough for an angle that is a square.
        """
        reach, change, allowed = self._tiny, self._change(self._tiny), 2.7 * phase
        # If the circuit is bound first, there may be more that moves than these gates.
        longest = 1e12 if self._circuit.source else phase * (abs(self._point).max() or 1.0)
        while (factor := min(math.sqrt(allowed / change), 30.0, longest / reach)) > 1.05:
            if (change := self._change(factor * reach)) > 1.1 * allowed:
                break
            reach *= factor
        return reach / 3

    def _matrices(self, step: float) -> list[np.ndarray]:
        binding = self._circuit.bind(self._point + step * self._direction)
        cone = binding.source.part_for(self._observables, with_counts=False)
        body = bind_circuit(cone, binding.values).body
        return [np.asarray(each[1]) for each in body if isinstance(each, Gate | ProductSum)]

    def _change(self, step: float) -> float:
        sides = (self._changes(each)[self._is_smooth].sum() for each in (step, -step))
        return max(1e-300, *sides)

    def _changes(self, step: float) -> np.ndarray:
        """For each gate 2 ‖ΔU‖, which is infinite if the circuit is undefined after the step."""
        changes = np.full(len(self._here), math.inf)
        with contextlib.suppress(ValueError, QiskitError):
            for k, (old, new) in enumerate(zip(self._here, self._matrices(step), strict=False)):
                if np.array_equal(old, new):
                    changes[k] = 0.0
                elif old.shape == new.shape:
                    changes[k] = 2 * np.linalg.matrix_norm(new - old, ord=2).sum()
        return changes


def _single_frequencies(circuit: QuantumCircuit, wanted: Sequence[int]) -> dict[int, float]:
    """Return ω for each wanted parameter that the shift rule holds for. Refuse that of a delay."""
    uses, frequencies = Counter[Parameter](), dict[Parameter, float]()
    numbers = {parameter: k for k, parameter in enumerate(circuit.parameters) if k in wanted}
    for each in circuit.data:
        blocks = each.operation.blocks if each.is_control_flow() else ()
        expressions = [p for p in each.params if isinstance(p, ParameterExpression)]
        own = [p for holder in (*expressions, *blocks) for p in holder.parameters if p in numbers]
        if each.name == "delay" and own:
            raise ValueError(
                f"The parameter '{own[0]}' is the length of a delay, which cannot be "
                "differentiated. Bind it, or leave it out of `parameters`."
            )
        uses.update(own)
        for angle in expressions if each.name in _ROTATIONS and each.is_standard_gate() else ():
            for parameter in angle.parameters:
                with contextlib.suppress(RuntimeError, TypeError, ValueError):  # it is not smooth
                    if not is_unbound(factor := angle.gradient(parameter)) and factor != 0:
                        frequencies[parameter] = abs(complex(factor))
    return {numbers[p]: omega for p, omega in frequencies.items() if uses[p] == 1}
