"""What is compared with what, and the table that each section makes of it."""

from collections.abc import Callable
from typing import NamedTuple

from tests.benchmarks.comparisons.agreement import PRECISION, error
from tests.benchmarks.comparisons.measuring import SKIPPED


class Row(NamedTuple):
    job: str
    description: str
    ours: str  # a key of TOOLS, as the peers are
    peers: tuple[str, ...]

    @property
    def tools(self):
        return self.ours, *self.peers


class Section(NamedTuple):
    header: list[str]
    rows: list[Row]
    cells: Callable  # from a row and its measurements by tool


NAMES = {
    "aer": "Aer",
    "aer_density": "Aer's density matrix",
    "aer_mps": "Aer's MPS",
    "aer_bindings": "Aer",
    "aer_shifts": "Aer",
    "clifft": "clifft",
    "ppvm": "ppvm",
    "qsim": "qsim",
    "qsim_one_thread": "qsim",
    "quimb_mps": "quimb",
    "quimb_peps": "quimb",
    "stim": "Stim",
    "yaqs": "MQT YAQS",
}


def rounded(number):
    """To two significant digits."""
    number = float(f"{number:.2g}")
    return f"{number:,.0f}" if number >= 10 else f"{number:#.2g}"


def duration(measurement):
    if measurement is None:
        return "–"
    if "failure" in measurement:
        return measurement["failure"]
    seconds = measurement["seconds"]
    return f"{rounded(seconds)} s" if seconds >= 0.0995 else f"{rounded(1e3 * seconds)} ms"


def _with_error(measurement):
    has_value = measurement is not None and "value" in measurement
    return duration(measurement) + (f" ({error(measurement):.4f})" if has_value else "")


def best_peer(row, found):
    """The fastest that answers within the precision, or else the closest, or else None."""

    def rank(peer):
        miss = error(found[peer]) if found[peer].get("reference") is not None else 0
        return max(miss, PRECISION), found[peer]["seconds"]

    return min((peer for peer in row.peers if "seconds" in found[peer]), key=rank, default=None)


def _gain(ours, theirs):
    if "failure" in theirs:
        return "–"
    ratio = theirs["seconds"] / ours["seconds"]
    return rounded(ratio) if ratio >= 1 else f"**{rounded(ratio)}**"


def _best_gain(row, found):
    peer = best_peer(row, found)
    return _gain(found[row.ours], found[peer]) if peer else "–"


def _named(row):
    return f"`{row.job}`: {row.description}"


def _value_cells(row, found):
    ours = found[row.ours]
    others = [f"{NAMES[peer]} {_with_error(found[peer])}" for peer in row.peers[1:]]
    cells = [_with_error(ours), f"{ours['std']:.4f}", duration(found["aer"]), ", ".join(others)]
    return [_named(row), *cells, _best_gain(row, found)]


def _count_cells(row, found):
    others = ", ".join(f"{NAMES[peer]} {duration(found[peer])}" for peer in row.peers[1:])
    cells = [duration(found[row.ours]), duration(found["aer"]), others]
    return [_named(row), *cells, _best_gain(row, found)]


def _chain_cells(row, found):
    times = [duration(found.get(tool)) for tool in (row.ours, "aer_mps", "maestro")]
    return [_named(row), *times, _best_gain(row, found)]


def _method_cells(row, found):
    ours, theirs = (found[tool] for tool in row.tools)
    peer = f"{NAMES[row.peers[0]]} {duration(theirs)}"
    return [row.description, duration(ours), peer, _gain(ours, theirs)]


def _peer_cells(row, found):
    others = ", ".join(f"{NAMES[peer]} {duration(found[peer])}" for peer in row.peers)
    return [_named(row), duration(found[row.ours]), others or "–", _best_gain(row, found)]


def _rows(ours, peers, described):
    """Each job is followed by its description, and by any peers that only it has."""
    return [Row(job, text, ours, (*peers, *more)) for job, text, *more in described]


VALUES = _rows(
    "estimator",
    ["aer", "ppvm"],
    [
        ("utility_magnetisation", "127-qubit kicked Ising, 5 noiseless steps", "quimb_peps"),
        ("utility_noisy", "the same, 8 noisy steps"),
        ("long_chain", "100-spin Ising chain, 20 steps"),
        ("square_lattice", "6×6 Ising lattice, 4 steps"),
        ("paper_circuit", "60 qubits, 20 damped random layers"),
        ("maxcut_energy", "two QAOA layers, 100 nodes"),
        ("small_vqe", "8-qubit Heisenberg energy"),
    ],
)
COUNTS = _rows(
    "automatic",
    ["aer"],
    [
        ("volume_8", "8-qubit quantum volume, 4,000 shots"),
        ("volume_12", "12 qubits, 1,000 shots", "qsim"),
        ("volume_18", "18 qubits, 20 shots", "qsim"),
        ("surface_pauli", "distance-5 surface code, 4,000 shots", "stim"),
        ("surface_damped", "the same under damping, 200 shots", "aer_mps"),
        ("chip_counts", "127-qubit kicked Ising, 3 steps, 200 shots", "aer_mps"),
    ],
)
CHAINS = _rows(
    "trajectory",
    ["aer_mps"],
    [
        ("haar_capped", "30 qubits, damped random layers, cap 32"),
        ("haar_accurate", "16 qubits, dephased random layers"),
        ("ising", "50 spins, 10 Trotter steps", "maestro"),
        ("device", "20-qubit GHZ, calibrated noise"),
        ("weak_noise", "40-qubit GHZ, rare errors", "maestro"),
        ("long_range", "QAOA on 16 nodes", "maestro"),
        ("dynamic", "repetition code with resets"),
        ("noiseless", "60 qubits, 6 random layers", "maestro"),
        ("bell", "a noisy Bell pair", "maestro"),
    ],
)
METHODS = [
    Row(job, text, ours, (peer,))
    for job, text, ours, peer in [
        ("volume_12", "`volume_12`, single precision", "single", "qsim"),
        ("volume_12", "The same, one thread", "single_one_thread", "qsim_one_thread"),
        ("volume_18", "`volume_18`, single precision", "single", "qsim"),
        ("volume_18", "The same, one thread", "single_one_thread", "qsim_one_thread"),
        ("pure_32", "MPS: 30 qubits, 16 random layers, cap 32", "trajectory", "quimb_mps"),
        ("pure_128", "The same, cap 128", "trajectory", "quimb_mps"),
        ("damped_32", "Cap 32, 8 damped trajectories", "trajectory", "yaqs"),
        ("mixed_128", "`mpdo`: 12 qubits, 20 damped layers", "mpdo", "aer_density"),
        ("feed_forward", "`stabilizer`: 29 conditional Hadamards", "stabilizer", "aer"),
    ]
]
DEVICES = _rows("estimator", ["aer_mps"], [("multi_product", "a value after Trotter steps")])
DEVICES += _rows(
    "sampler",
    [],
    [
        ("dynamic_ising", "feed-forward, 200 shots", "aer_mps"),
        ("qaoa_samples", "4,000 shots", "aer_mps"),
        ("nishimori", "4,000 shots", "aer_mps"),
        ("ghz_checks", "10,000 shots", "aer_mps"),
        ("twirled_sweep", "50 qubits, 200 bindings of 64 shots"),
        ("surface_damped_7", "distance 7 under damping, 8 shots", "aer_mps"),
    ],
)
LOOPS = _rows(
    "bindings",
    ["aer_bindings"],
    [
        ("classifier_4", "2,000 bindings"),
        ("landscape_6", "1,000 bindings"),
        ("landscape_30", "100 bindings"),
    ],
)
LOOPS += _rows(
    "gradient",
    ["aer_shifts"],
    [
        ("vqe_10", "a gradient of 80 parameters"),
        ("vqe_50", "400 parameters"),
        ("chip_127", "813 parameters"),
    ],
)
CLIFFORDS = _rows(
    "sampler",
    [],
    [
        ("device_mirror", "32 layers on 156 qubits, 1,000 shots", "aer"),
        ("device_code", "101-qubit repetition code, 10,000 shots", "aer"),
        ("xor_ghz", "101 qubits with feed-forward, 4,000 shots", "aer"),
        ("doped_60", "30 T gates, 100,000 shots", "clifft"),
        ("hidden_shift_40", "10 CCZ gates, 10,000 shots", "clifft"),
        ("distillation_85", "magic states, 100,000 shots", "clifft"),
        ("coherent_surface", "distance 5, 1,000 shots", "clifft"),
    ],
)
_BESIDE_PEERS = ["Job", "Ours", "Peer", "Gain"]
SECTIONS = {
    "values": Section(["Job", "Ours", "`stds`", "Aer", "Others", "Gain"], VALUES, _value_cells),
    "counts": Section(["Job", "Ours", "Aer", "Others", "Gain"], COUNTS, _count_cells),
    "chains": Section(["Job", "Ours", "Aer", "Maestro", "Gain"], CHAINS, _chain_cells),
    "devices": Section(_BESIDE_PEERS, DEVICES, _peer_cells),
    "loops": Section(_BESIDE_PEERS, LOOPS, _peer_cells),
    "cliffords": Section(_BESIDE_PEERS, CLIFFORDS, _peer_cells),
    "methods": Section(_BESIDE_PEERS, METHODS, _method_cells),
}


def table(section, figures):
    """Markdown, with the rows that have been measured. `figures` is by job, and then by tool."""
    lines = [f"| {' | '.join(section.header)} |", "|---|" + "--:|" * (len(section.header) - 1)]
    for row in section.rows:
        if set(row.tools) <= set(found := figures.get(row.job, ())):
            lines.append(f"| {' | '.join(section.cells(row, found))} |")
    return "\n".join(lines)


def is_complete(section, figures):
    """Whether every tool has had its turn, and none was missing."""
    found = [figures.get(row.job, {}).get(tool) for row in section.rows for tool in row.tools]
    return all(each is not None and each.get("failure") != SKIPPED for each in found)
