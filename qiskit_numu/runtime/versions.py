"""The versions of IBM's packages that this layer fits. It calls a few of their private parts."""

import re
from importlib import metadata

# The least version of each. Later ones with the same first two numbers fit too.
LEAST = {"qiskit-ibm-runtime": "0.52.1", "qiskit-mitigation": "0.1.1", "samplomatic": "0.21.0"}


def check_versions() -> None:
    """Raise an ImportError if a package is missing, or of another version."""
    for name, least in LEAST.items():
        try:
            found = metadata.version(name)
        except metadata.PackageNotFoundError:
            found = "none"
        wanted, have = ([*map(int, re.findall(r"\d+", each)[:3])] for each in (least, found))
        if have[:2] != wanted[:2] or have < wanted:
            raise ImportError(
                f"qiskit_numu.runtime needs {name}>={least},<{wanted[0]}.{wanted[1] + 1}, but "
                f'{found} is installed. In a clone of qiskit-numu, run: pip install ".[runtime]"'
            )
