"""Option names that programs written for Aer, or for hardware, pass to a backend."""

from typing import Any

ALIASES = {
    "matrix_product_state_max_bond_dimension": "max_bond_dimension",
    "matrix_product_state_truncation_threshold": "truncation_threshold",
    "max_parallel_threads": "max_workers",
}

# These change how Aer or a device gets its answer, and not the answer's distribution.
TUNING = frozenset(
    {
        "accept_distributed_results",
        "batched_shots_gpu",
        "batched_shots_gpu_max_qubits",
        "blocking_enable",
        "blocking_qubits",
        "chop_threshold",
        "chunk_swap_buffer_qubits",
        "cuStateVec_enable",
        "enable_truncation",
        "extended_stabilizer_approximation_error",
        "extended_stabilizer_metropolis_mixing_time",
        "extended_stabilizer_norm_estimation_repetitions",
        "extended_stabilizer_norm_estimation_samples",
        "extended_stabilizer_parallel_threshold",
        "extended_stabilizer_probabilities_snapshot_samples",
        "extended_stabilizer_sampling_method",
        "fusion_enable",
        "fusion_max_qubit",
        "fusion_threshold",
        "fusion_verbose",
        "init_qubits",
        "job_tags",
        "max_job_size",
        "max_parallel_experiments",
        "max_parallel_shots",
        "max_shot_size",
        "meas_return",
        "mps_lapack",
        "mps_log_data",
        "mps_omp_threads",
        "mps_parallel_threshold",
        "mps_sample_measure_algorithm",
        "mps_swap_direction",
        "n_qubits",
        "num_threads_per_device",
        "rep_delay",
        "runtime_parameter_bind_enable",
        "shot_branching_enable",
        "shot_branching_sampling_enable",
        "stabilizer_max_snapshot_probabilities",
        "statevector_parallel_threshold",
        "statevector_sample_measure_opt",
        "tensor_network_num_sampling_qubits",
        "use_cuTensorNet_autotuning",
        "validation_threshold",
        "zero_threshold",
    }
)

# Options that are harmless at some values only, with the reason for refusing the others.
_RESTRICTED: dict[str, tuple[tuple[Any, ...], str]] = {
    "device": (("CPU", "cpu"), "this backend runs on CPUs only. Use device='CPU'"),
    "meas_level": ((2,), "measurements give bits, not IQ data. Use meas_level=2"),
}


def is_ignored(name: str, value: Any) -> bool:
    """Return whether this is a foreign option that is accepted and has no effect.

    Raises:
        ValueError: if its value asks for something that the backend cannot do.
    """
    if name not in _RESTRICTED:
        return name in TUNING
    accepted, reason = _RESTRICTED[name]
    if value is not None and value not in accepted:
        raise ValueError(f"{name}={value!r} is not supported: {reason}.")
    return True
