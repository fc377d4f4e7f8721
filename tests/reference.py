"""Arrays from the authors' own programs. fixtures/reference/README.md credits them."""

from pathlib import Path

import numpy as np


def reference(name):
    return dict(np.load(Path(__file__).parent / f"fixtures/reference/{name}.npz"))
