"""The demo from new environments, far from the checkout, and ground states from each pw.x of conda-forge."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from aiida_magnon.spectra import load
from tests.cli.user import ROOT, new_user, rows
from tests.engine.running import finish, launch
from tests.groundstates import CASES, ENVIRONMENT, PSEUDOS
from tests.references import error_against

pytestmark = pytest.mark.cluster
CONDA = next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None)
needs_conda = pytest.mark.skipif(CONDA is None, reason="needs micromamba, mamba or conda")


def run(*words):
    """As the one who runs the tests, whose settings tell pip where the packages are."""
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, timeout=1800)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    run(sys.executable, "-m", "venv", folder)
    return folder


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_demo(environment, tmp_path, source):
    """The wheel is built from the files as they are; the git URL gives the last commit."""
    pip = environment / "bin" / "pip"
    run(pip, "uninstall", "--yes", "aiida-magnon")
    if source == "wheel":
        run(pip, "wheel", "--no-deps", "--wheel-dir", tmp_path / "dist", ROOT)
        run(pip, "install", "--no-compile", *(tmp_path / "dist").glob("*.whl"))
    else:
        run(pip, "install", "--no-compile", f"git+{ROOT.as_uri()}")

    (tmp_path / "home").mkdir()
    with new_user(tmp_path / "home") as user:
        # The new environment is not activated, and that of the tests is out of sight.
        folders = [os.path.dirname(shutil.which(program)) for program in ("pw.x", "mpirun")]
        user.environment["PATH"] = os.pathsep.join([*folders, os.defpath])
        output = user.run(environment / "bin" / "aiida-magnon", "demo", "--mesh", 4, seconds=1800)
        assert not user.processes()
    check_demo(output, user.home, [environment / "bin" / "magnon-engine"])


def check_demo(output, home, programs):
    print(output)
    n, _, gamma, _, h = rows(output)
    assert (n[1], gamma[1], h[1]) == ("N", "Γ", "H")
    assert abs(float(gamma[6])) < 0.1 and 200 < float(n[6]) < 600
    assert "4³ k-mesh alone" in output
    assert (home / "magnon-demo" / "magnons.png").read_bytes().startswith(b"\x89PNG")
    assert not (home / ".aiida").exists()
    scripts = [script.read_text() for script in home.rglob("_aiidasubmit.sh")]
    assert len(scripts) == 2 and all("'-np' '2'" in script for script in scripts)
    assert all(str(program) in "".join(scripts) for program in programs)


@needs_conda
def test_demo_from_environment_yml():
    """The demo runs as a user who may neither install anything nor write to the checkout, if the tests run as root."""
    with tempfile.TemporaryDirectory(dir="/tmp") as name:  # not pytest's folder, which others may not enter
        checkout, prefix, home = (Path(name) / part for part in ("checkout", "conda", "home"))
        Path(name).chmod(0o755)
        shutil.copytree(ROOT, checkout, ignore=shutil.ignore_patterns(".*", "tests", "__pycache__", "magnon-demo"))
        run(CONDA, "env", "create", "--yes", "--prefix", prefix, "--file", checkout / "environment.yml")
        home.mkdir()
        nobody = []
        if os.geteuid() == 0:
            os.chown(home, 65534, 65534)
            nobody = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
        with new_user(home) as user:
            user.environment = {"HOME": str(home), "PATH": os.defpath, "LANG": "C.UTF-8"}
            command = CONDA, "run", "--prefix", prefix, "bash", checkout / "run", "demo", "--mesh", 4
            output = user.run(*nobody, *command, seconds=1800)
            assert not user.processes()
        check_demo(output, home, [prefix / "bin" / program for program in ("pw.x", "magnon-engine")])
        assert not list(checkout.glob(".venv*"))


@needs_conda
@pytest.mark.parametrize("version", ["6.8", "7.0", "7.1", "7.2", "7.4", "7.5"])
def test_iron_from_each_release_of_pw(tmp_path, version):
    with tempfile.TemporaryDirectory(dir=tmp_path) as folder:
        prefix = Path(folder) / "qe"
        run(CONDA, "create", "--yes", "--prefix", prefix, "--override-channels", "-c", "conda-forge", f"qe={version}")
        (tmp_path / "pseudo").symlink_to(PSEUDOS)
        command = prefix / "bin" / "pw.x", "-in", CASES / "fe-tiny" / "pw.in"
        environment = ENVIRONMENT | {"PATH": os.pathsep.join([str(prefix / "bin"), os.defpath])}
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0 and f"PWSCF v.{version}" in done.stdout, done.stdout[-2000:] + done.stderr
    save = tmp_path / "out" / "pwscf.save"
    (density,) = save.glob("charge-density.*")
    assert density.suffix == (".dat" if version == "6.8" else ".hdf5")

    case = json.loads((CASES / "fe-tiny" / "case.json").read_text())
    solvers = {"broad": {"itermax": 100}, "window": {"solver": "reduced", "omega_max": 801, "eta": 10, "itermax": 500}}
    errors = {}
    for kind, settings in solvers.items():
        finish(launch(save, case["q"], tmp_path / kind, q_units="tpiba", ipol=case["ipol"], **settings))
        errors[kind] = error_against("fe-tiny", kind, load(tmp_path / kind))
    print(f"pw.x {version}, {density.name}: {errors}")
    assert errors["broad"] < 1e-4 and errors["window"] < 5e-3
