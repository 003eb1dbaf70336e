import pytest
import qiskit_aer
from qiskit.transpiler.passes import RemoveBarriers
from qiskit_aer import noise

from qiskit_numu.noise import aer


@pytest.mark.parametrize("version", ["0.12.2", "1.0.0", "unknown"])
def test_an_unknown_version_is_refused(monkeypatch, version):
    monkeypatch.setattr(qiskit_aer, "__version__", version)
    with pytest.raises(RuntimeError, match=f"qiskit-aer version {version}"):
        aer.read_model(noise.NoiseModel())


@pytest.mark.parametrize(
    "change",
    [
        lambda model: delattr(model, "_custom_noise_passes"),
        lambda model: setattr(model, "_default_quantum_errors", []),
        lambda model: setattr(model, "_local_quantum_errors", {"x": []}),
        lambda model: setattr(model, "_crosstalk_errors", {"x": 1}),
    ],
)
def test_an_unknown_layout_is_refused(change):
    model = noise.NoiseModel()
    change(model)
    with pytest.raises(RuntimeError, match="cannot read"):
        aer.read_model(model)


@pytest.mark.parametrize(
    "noise_pass", [RemoveBarriers(), noise.LocalNoisePass(print, method="replace")]
)
def test_a_pass_that_cannot_be_followed_is_refused(noise_pass):
    model = noise.NoiseModel()
    model._custom_noise_passes.append(noise_pass)
    with pytest.raises(ValueError, match=type(noise_pass).__name__):
        aer.read_model(model)


def test_save_subtype():
    save = qiskit_aer.library.SaveProbabilities(1, pershot=True, conditional=True)
    assert aer.save_subtype(save) == "c_list"
