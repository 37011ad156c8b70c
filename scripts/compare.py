"""Compares runs from a clone: python scripts/compare.py logs/SWEEP"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from torchda.cli.compare import main

if __name__ == "__main__":
    main()
