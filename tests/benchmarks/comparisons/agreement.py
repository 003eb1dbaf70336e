"""Whether two tools' answers agree."""

import math

import numpy as np
from qiskit.primitives import BitArray
from qiskit_aer import AerSimulator
from scipy import stats

LEAST_P = 1e-3
PRECISION, REFERENCE_ERROR = 1e-3, 3e-4
MOST_RUNS, MOST_SHOTS = 20, 4000  # that are counted; Fisher's test is slow on millions


def _weighted_bits(answer):
    """Bits [outcome, clbit], and how often each outcome came."""
    if isinstance(answer, BitArray):
        answer = answer.to_bool_array(order="little").reshape(-1, answer.num_bits)
    if isinstance(answer, np.ndarray):
        answer = answer[:MOST_SHOTS]
        return answer.astype(bool), np.ones(len(answer), int)
    bits = np.array([list(key.replace(" ", "")[::-1]) for key in answer]) == "1"
    return bits, np.array(list(answer.values()))


def _is_heavy(circuit, bits):
    """Whether each outcome is likelier than the median one without noise."""
    circuit = circuit.remove_final_measurements(inplace=False)
    circuit.save_probabilities()
    ideal = AerSimulator().run(circuit, shots=1).result().data()["probabilities"]
    return ideal[bits @ (1 << np.arange(bits.shape[1]))] > np.median(ideal)


def summary(job, answers):
    """The number of shots, and how many of them show each event.

    The events are a bit being 1, and two neighbouring bits differing. A quantum volume circuit
    makes those nearly even, so there a heavy outcome is an event too.
    """
    bits, weights = map(np.concatenate, zip(*map(_weighted_bits, answers[:MOST_RUNS]), strict=True))
    events = [bits, bits[:, 1:] ^ bits[:, :-1]]
    if job.name.startswith("volume"):
        events.append(_is_heavy(job.circuit, bits)[:, None])
    return {"shots": int(weights.sum()), "events": (weights @ np.hstack(events)).tolist()}


def p_value(ours, theirs):
    """The least p-value of Fisher's test over all the events, times their number."""
    tables = [
        [[a, ours["shots"] - a], [b, theirs["shots"] - b]]
        for a, b in zip(ours["events"], theirs["events"], strict=True)
    ]
    return min(1.0, len(tables) * min(stats.fisher_exact(table).pvalue for table in tables))


def error(measurement):
    return abs(measurement["value"] - measurement["reference"])


def agree(ours, theirs):
    """Where there is a reference, only our value is judged: a peer's error is in the table."""
    if ours.get("reference") is not None:
        return error(ours) <= 3 * ours["std"] + REFERENCE_ERROR
    if "failure" in theirs:
        return True
    if "events" in ours:
        return p_value(ours, theirs) > LEAST_P
    if theirs["fidelity"] is not None:  # both are truncated, and their values need not be near
        return math.isclose(ours["fidelity"], theirs["fidelity"], rel_tol=0.02)
    return abs(ours["value"] - theirs["value"]) <= 4 * math.hypot(ours["std"], theirs["std"], 1e-5)
