"""Runs torchda from a clone: python scripts/run.py filter=nn_enkf model=lorenz63"""

import os
import sys
from pathlib import Path

CLONE = str(Path(__file__).resolve().parents[1])
sys.path.insert(0, CLONE)

if __name__ == "__main__":
    from torchda.cli import main

    # A sweep's jobs on a cluster are new processes, which must find the clone too.
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, (CLONE, os.environ.get("PYTHONPATH"))))
    main()
