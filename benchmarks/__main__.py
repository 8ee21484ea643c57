import argparse
from pathlib import Path

from benchmarks import __doc__ as description
from benchmarks.bench import REDUCED, Bench
from benchmarks.figures import goldstone, large, mesh, parallel, production, spectrum, step
from benchmarks.kernels import limit, profile
from benchmarks.terms import functionals, kinds, libraries

_ALL = spectrum, step, parallel, mesh, production, large, goldstone, profile, limit, functionals, libraries, kinds
TABLES = {table.__name__: table for table in _ALL}

parser = argparse.ArgumentParser("python -m benchmarks", description=description)
parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)}; default: all")
parser.add_argument("--folder", type=Path, default=Path("benchmark-runs"), help="for the ground states, which are kept")
args = parser.parse_args()
if unknown := set(args.tables) - TABLES.keys():
    parser.error(f"no table {', '.join(unknown)}; choose from {', '.join(TABLES)}")

bench = Bench(args.folder)
for settings in ({"itermax": 1}, REDUCED):  # fill numba's cache
    bench.run("fe", **settings)
for name in args.tables or TABLES:
    print(f"\n{name}", flush=True)
    TABLES[name](bench)
