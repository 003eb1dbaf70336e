try:
    import qiskit_numu.runtime  # noqa: F401
except ImportError as error:
    if "qiskit_numu.runtime needs" not in str(error):
        raise
    collect_ignore_glob = ["test_*.py"]  # the extra is missing, or of another version
