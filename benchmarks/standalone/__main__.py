import sys
from pathlib import Path

from benchmarks.standalone.program import compile_program

compile_program(Path(sys.argv[1]), sys.argv[2:])
