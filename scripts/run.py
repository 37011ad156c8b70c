"""Runs torchda from a clone: python scripts/run.py filter=nn_enkf model=lorenz63"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from torchda.cli import main

if __name__ == "__main__":
    main()
