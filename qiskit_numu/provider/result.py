"""The result of a job."""

import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

from qiskit.circuit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.result import Result

from qiskit_numu.methods.registry import METHODS
from qiskit_numu.provider.experiment_result import Records
from qiskit_numu.provider.records import Entanglement, ExpectationValues
from qiskit_numu.provider.trajectories import Trajectories

_Key: TypeAlias = int | str | QuantumCircuit | None
_RECORD_LOSS = 1e-3


class NumuResult(Result):
    """A Qiskit `Result` that also has expectation values, entanglement and truncation.

    The getters take `experiment` as `get_counts` does: an index, a circuit or its name. Without
    one they return the only experiment's record, or a list if there are several.

    Pickling keeps everything. `to_dict` keeps the counts and the summary in each experiment's
    `metadata`, but not the records.
    """

    def get_expectation_values(self, experiment: _Key = None, by_layer: bool = False) -> Any:
        """Return the `ExpectationValues` of the option `observables`.

        Args:
            experiment: which experiment.
            by_layer: whether to give every snapshot rather than the final state alone.

        Raises:
            QiskitError: if the run had no observables.
        """

        def read(records: Records) -> ExpectationValues:
            values = records.expectation_values
            if values is None:
                raise QiskitError("There are no expectation values: pass `observables` to `run`.")
            final = (array[-1] for array in vars(values).values())
            return values if by_layer else ExpectationValues(*final)

        return self._each(experiment, lambda key: read(self._records(key)))

    def get_entanglement(self, experiment: _Key = None) -> Any:
        """Return the `Entanglement` of the first `entanglement_samples` trajectories.

        Raises:
            QiskitError: if none was recorded.
        """

        def read(key: _Key) -> Entanglement:
            records = self._records(key)
            if records.entanglement is None:
                raise QiskitError(
                    "No entanglement was recorded. Name `entanglement_samples` above 0, with a "
                    "method that records it, such as method='trajectory'."
                )
            if records.record_loss > _RECORD_LOSS:
                warnings.warn(
                    f"Truncation took {records.record_loss:.2g} of an observable's weight, so its "
                    "entanglement is understated. Name `entanglement_samples` to give the record "
                    "more work, and raise `max_bond_dimension` if you named one.",
                    stacklevel=4,
                )
            if records.ends_monitored:
                warnings.warn(
                    "The entanglement is recorded as if the terminal measurements, those that no "
                    "gate follows, had not been made. To make one collapse the state where it "
                    "stands, put `circuit.rz(0, qubit)` straight after it.",
                    stacklevel=4,
                )
            return records.entanglement

        return self._each(experiment, read)

    def get_truncation(self, experiment: _Key = None) -> Any:
        """Return the `Truncation` record."""

        return self._each(experiment, lambda key: self._records(key).truncation)

    def get_trajectories(self, experiment: _Key = None) -> Any:
        """Return the `Trajectories` that the options `record` and `regions` asked for.

        Raises:
            QiskitError: if neither was given.
        """

        def read(key: _Key) -> Trajectories:
            if (trajectories := self._records(key).trajectories) is None:
                raise QiskitError("No trajectories were recorded: pass `record` or `regions`.")
            return trajectories

        return self._each(experiment, read)

    def get_counts(self, experiment: _Key = None) -> Any:
        """Return the counts, exactly as `Result.get_counts` does."""
        return self._each(experiment, self._counts)

    def _counts(self, key: _Key) -> Any:
        entry = self._get_experiment(key)
        raw = getattr(entry.data, "counts", None)
        method = METHODS.get(getattr(entry, "metadata", {}).get("method", ""))
        if raw is None and method is not None and not method.gives_counts:
            raise QiskitError(f"method={method.name!r} gives no counts. Use method='automatic'.")
        return super().get_counts(key)

    def _each(self, experiment: _Key, read: Callable[[_Key], Any]) -> Any:
        if experiment is not None:
            return read(experiment)
        found = [read(index) for index in range(len(self.results))]
        return found[0] if len(found) == 1 else found

    def _records(self, key: _Key) -> Records:
        entry = self._get_experiment(key)
        records = getattr(entry, "_records", None)
        if records is not None:
            return records
        if getattr(entry, "metadata", {}).get("trajectories") == 0:
            raise QiskitError("No trajectory of this experiment has finished yet.")
        raise QiskitError(
            "A result made from a dictionary has only the summary in each experiment's metadata. "
            "Pickle a result to keep its records."
        )
