import argparse
import compileall
import platform
import re
import shutil
from pathlib import Path

import aiida_magnon
from aiida_magnon.engine.kernels.simd import REGISTER
from benchmarks import __doc__ as description
from benchmarks.bench import REDUCED, Bench
from benchmarks.cells import cells, folded, ranks, yig
from benchmarks.dense import dense
from benchmarks.figures import goldstone, large, mesh, metal, parallel, peer, production
from benchmarks.kernels import limit, profile
from benchmarks.terms import functionals, kinds, libraries
from benchmarks.views import properties, views

_ENGINE = peer, metal, parallel, mesh, production, large, goldstone, profile, limit
_OTHERS = functionals, libraries, kinds, dense, views, properties, cells, folded, ranks, yig
TABLES = {table.__name__: table for table in (*_ENGINE, *_OTHERS)}

parser = argparse.ArgumentParser("python -m benchmarks", description=description)
parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)}; default: all")
parser.add_argument("--folder", type=Path, default=Path("benchmark-runs"), help="for the ground states, which are kept")
parser.add_argument("--qe", type=Path, metavar="FOLDER", help="holds turbo_magnon.x and its pw.x; default: from PATH")
parser.add_argument("--repeats", type=int, default=3, metavar="N", help="of each comparison with turbo_magnon.x")
args = parser.parse_args()
if unknown := set(args.tables) - TABLES.keys():
    parser.error(f"no table {', '.join(unknown)}; choose from {', '.join(TABLES)}")
if args.repeats < 1:
    parser.error("--repeats takes a positive number")
program = shutil.which("turbo_magnon.x", path=args.qe)
if not program and {"peer", "metal"} & set(args.tables or TABLES):
    parser.error(
        "the tables peer and metal need turbo_magnon.x; run `conda create -p FOLDER -c conda-forge qe=7.5` "
        "and give --qe FOLDER/bin, or name other tables"
    )

cpuinfo = Path("/proc/cpuinfo")
model = re.search(r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else "")
print(f"CPU: {model[1] if model else platform.machine()}, with kernels for registers of {8 * REGISTER} bits")
bench = Bench(args.folder, Path(program).absolute().parent if program else None, args.repeats)
compileall.compile_dir(Path(aiida_magnon.__file__).parent, quiet=2)  # as pip does
for settings in ({"itermax": 1}, REDUCED):  # fill numba's cache
    bench.run("fe", **settings)
for name in args.tables or TABLES:
    print(f"\n{name}", flush=True)
    TABLES[name](bench)
