"""The package's version, in a module that any part may import."""

import time

VERSION = "0.2.0"
IMPORTED_AT = time.time()  # a source file that is newer may differ from the code that runs
