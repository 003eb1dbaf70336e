import operator
import pickle

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import BreakLoopOp, ForLoopOp, Parameter
from qiskit.circuit.classical import expr, types

from qiskit_numu.frontend import operations as ops
from qiskit_numu.frontend.control_flow import loop_parameters
from qiskit_numu.frontend.lowering import lower
from tests.frontend.lowered_reference import distribution_of


def outcomes(circuit, values=()):
    return distribution_of(lower(circuit, None), values)


def outcome(circuit):
    (value,) = outcomes(circuit)
    return value


def registers(*sizes):
    made = [ClassicalRegister(size) for size in sizes]
    return QuantumCircuit(QuantumRegister(1), *made), *made


def test_terminal_measurements_are_those_that_nothing_follows():
    circuit = QuantumCircuit(5, 6)
    circuit.measure(range(5), range(5))
    circuit.x(0)
    with circuit.if_test((1, 1)):
        circuit.x(0)
    circuit.store(circuit.clbits[5], expr.logic_not(circuit.clbits[2]))
    circuit.measure(4, 3)
    assert lower(circuit, None).measurements == [ops.Measure(4, 4), ops.Measure(4, 3)]


def test_blocks_map_their_bits_by_position():
    inner = QuantumCircuit(1, 1)
    inner.x(0)
    inner.measure(0, 0)
    outer = QuantumCircuit(2, 2)
    outer.if_else((outer.clbits[0], 1), inner, QuantumCircuit(1, 1), [0], [1])
    circuit = QuantumCircuit(3, 3)
    circuit.h(0)
    circuit.measure(0, 2)
    circuit.if_test((circuit.clbits[1], 0), outer, [2, 1], [2, 0])
    circuit.measure(2, 1)
    assert outcomes(circuit) == pytest.approx({0b000: 0.5, 0b111: 0.5})


@pytest.mark.parametrize("shifted", [False, True])
@pytest.mark.parametrize("default", [False, True])
def test_switch_takes_one_case(shifted, default):
    for value in range(4):
        circuit, subject, out = registers(2, 3)
        circuit.store(subject, value ^ shifted)
        with circuit.switch(expr.bit_xor(subject, 1) if shifted else subject) as case:
            with case(0, 3):
                circuit.store(out, 1)
                circuit.store(subject, 1)
            with case(1):
                circuit.store(out, 2)
            if default:
                with case(case.DEFAULT):
                    circuit.store(out, 4)
        assert outcome(circuit) >> 2 == [1, 2, 4 * default, 1][value]


def test_while_repeats_until_success():
    circuit = QuantumCircuit(2, 2)
    with circuit.while_loop((0, 0)):
        circuit.x(1)
        circuit.reset(0)
        circuit.h(0)
        circuit.measure(0, 0)
    circuit.measure(1, 1)
    assert outcomes(circuit) == pytest.approx({0b11: 2 / 3, 0b01: 1 / 3})


def test_break_and_continue_belong_to_the_innermost_loop():
    circuit, total = registers(8)
    step = circuit.add_var("step", expr.lift(0, types.Uint(8)))
    with circuit.for_loop(range(2)):
        circuit.store(step, 0)
        with circuit.for_loop(range(10)):
            circuit.store(step, expr.add(step, 1))
            with circuit.if_test(expr.equal(step, 2)):
                circuit.continue_loop()
            with circuit.if_test(expr.greater(step, 4)):
                circuit.break_loop()
            circuit.store(total, expr.add(total, step))
    assert outcome(circuit) == 2 * (1 + 3 + 4)


def test_loop_parameter_and_free_parameter_in_a_box():
    angle = Parameter("angle")
    circuit = QuantumCircuit(1, 1)
    with circuit.for_loop([1, 2, 4]) as index, circuit.box():
        circuit.rx(index * angle, 0)
    circuit.measure(0, 0)
    assert loop_parameters(circuit) == {index}
    values = [0.2 if parameter == angle else np.nan for parameter in circuit.parameters]
    assert outcomes(circuit, values)[1] == pytest.approx(np.sin(0.7) ** 2)


@pytest.mark.parametrize("doubled", [False, True])
def test_loop_variable(doubled):
    circuit, total = registers(8)
    index = expr.Var.new("index", types.Uint(8))
    body = QuantumCircuit(total, inputs=[index])
    if doubled:
        body.store(index, expr.mul(index, 2))
    body.store(total, expr.add(total, index))
    try:
        loop = ForLoopOp(range(5), index, body)
    except Exception:
        pytest.skip("this Qiskit has no loop variables")
    circuit.append(loop, [], total)
    assert outcome(circuit) == (20 if doubled else 10)


ARITHMETIC = [
    (expr.add, operator.add),
    (expr.sub, operator.sub),
    (expr.mul, operator.mul),
    (expr.div, operator.floordiv),
    (expr.bit_and, operator.and_),
    (expr.bit_or, operator.or_),
    (expr.bit_xor, operator.xor),
    (lambda a, b: expr.bit_not(a), lambda a, b: ~a),
    (expr.shift_left, lambda a, b: a << min(b, 200)),
    (expr.shift_right, operator.rshift),
]


@pytest.mark.parametrize("width", [3, 100])
@pytest.mark.parametrize(("build", "expected"), ARITHMETIC)
def test_arithmetic_wraps_at_any_width(width, build, expected):
    for first, second in [(2**width - 3, 2), (2, 2**width - 1)]:
        circuit, out, a, b = registers(width, width, width)
        for register, value in ((a, first), (b, second)):
            for bit in range(width):
                circuit.store(register[bit], bool(value >> bit & 1))
        circuit.store(out, build(a, b))
        assert outcome(circuit) % 2**width == expected(first, second) % 2**width


CONDITIONS = [
    (lambda a, b: (a, 2), lambda a, b: a == 2),
    (lambda a, b: (a, 2**40), lambda a, b: False),
    (lambda a, b: expr.not_equal(1, a), lambda a, b: a != 1),
    (lambda a, b: expr.logic_not(a), lambda a, b: not a),
    (lambda a, b: expr.cast(a, types.Bool()), lambda a, b: a != 0),
    (lambda a, b: expr.equal(expr.cast(a, types.Uint(1)), 1), lambda a, b: a & 1),
    (lambda a, b: expr.logic_and(expr.equal(a, 3), b[0]), lambda a, b: a == 3 and b & 1),
    (lambda a, b: expr.logic_and(a[0], expr.bit_not(a[0])), lambda a, b: False),
    (lambda a, b: expr.logic_or(a, expr.logic_not(b[1])), lambda a, b: a or not b & 2),
    (lambda a, b: expr.logic_or(expr.equal(a, 1), b), lambda a, b: a == 1 or b),
    (lambda a, b: expr.equal(a[0], False), lambda a, b: not a & 1),
    (lambda a, b: expr.bit_xor(a[0], expr.index(b, 1)), lambda a, b: (a ^ b >> 1) & 1),
    (lambda a, b: expr.equal(a, b), operator.eq),
    (lambda a, b: expr.less(a, b), operator.lt),
    (lambda a, b: expr.greater_equal(a, b), operator.ge),
    (lambda a, b: expr.logic_and(b, expr.equal(expr.div(a, b), 1)), lambda a, b: b and a // b == 1),
    (lambda a, b: expr.less(expr.div(expr.cast(a, types.Float()), 2.0), 1.2), lambda a, b: a < 3),
    (lambda a, b: expr.lift(True), lambda a, b: True),
]


@pytest.mark.parametrize("width", [2, 12])
@pytest.mark.parametrize(("build", "expected"), CONDITIONS)
def test_conditions(width, build, expected):
    for first, second in np.ndindex(4, 4):
        circuit, out, a, b = registers(2, width, width)
        circuit.store(a, first)
        circuit.store(b, second)
        with circuit.if_test(build(a, b)) as otherwise:
            circuit.store(out, 1)
        with otherwise:
            circuit.store(out, 2)
        assert outcome(circuit) & 3 == (1 if expected(first, second) else 2)


def test_wide_equality_and_narrow_conditions_need_no_python():
    circuit, wide = registers(200)
    for condition in ((wide, 2**150), expr.not_equal(wide, 5), expr.bit_xor(wide[0], wide[199])):
        with circuit.if_test(condition):
            circuit.x(0)
    assert not any(isinstance(op, ops.Compute) for op in lower(circuit, None).body)


def test_parity_of_many_bits():
    circuit, out, wide = registers(1, 300)
    parity = expr.lift(wide[0])
    for bit in wide[1:]:
        parity = expr.bit_xor(parity, bit)
    circuit.store(wide[277], True)
    circuit.store(out[0], parity)
    assert outcome(circuit) & 1


def test_float_variable_and_computed_index():
    circuit, out = registers(8)
    level = circuit.add_var("level", 1.75)
    circuit.store(level, expr.mul(level, 3.0))
    circuit.store(expr.index(out, expr.cast(level, types.Uint(3))), True)
    lowered = lower(circuit, None)
    assert distribution_of(lowered) == pytest.approx({1 << 5: 1})
    assert lowered.has_counts
    assert repr(pickle.loads(pickle.dumps(lowered.body))) == repr(lower(circuit, None).body)


def test_division_by_zero_raises_when_it_is_reached():
    circuit, a = registers(2)
    circuit.store(a, expr.div(a, a))
    with pytest.raises(ValueError, match="divides by zero"):
        outcomes(circuit)


def test_input_variable_is_refused():
    circuit = QuantumCircuit(1)
    circuit.add_input("knob", types.Bool())
    with pytest.raises(ValueError, match="knob"):
        lower(circuit, None)


def test_break_outside_a_loop_is_refused():
    circuit = QuantumCircuit(1)
    circuit.append(BreakLoopOp(1, 0), [0])
    with pytest.raises(ValueError, match="not inside a loop"):
        lower(circuit, None)


def test_absurd_unrolling_is_refused():
    circuit = QuantumCircuit(1)
    with circuit.for_loop(range(10**4)), circuit.for_loop(range(10**4)):
        pass
    with pytest.raises(ValueError, match="limit of 10,000,000"):
        lower(circuit, None)


def test_deeply_nested_conditions():
    circuit = QuantumCircuit(1, 1)
    circuit.x(0)
    for _ in range(60):
        body, circuit = circuit, circuit.copy_empty_like()
        circuit.if_test((circuit.clbits[0], 0), body, [0], [0])
    circuit.measure(0, 0)
    assert outcome(circuit) == 1
