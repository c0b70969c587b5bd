"""What the benchmarks share. Importing this package before NumPy limits NumPy to one thread."""

import os
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"

ROOT = Path(__file__).resolve().parents[2]
