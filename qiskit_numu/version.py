"""The package's version, in a module that any part may import."""

VERSION = "0.1.0"
