"""Set up an environment with linmod and the test tools, and run the tests.

The environment is that of the Python which runs this script. With `--oldest`, each package is held
to the oldest version that pyproject.toml allows. Other arguments go to pytest.
"""

import os
import re
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def oldest_versions():
    """Pins such as numpy==1.26, from requirements such as numpy>=1.26."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    requirements = project["dependencies"] + project["optional-dependencies"]["test"]
    return [re.sub(r">=([\d.]+).*", r"==\1", each) for each in requirements]


def folder_for(oldest):
    """`.venv`, unless that would disturb the versions that it already has."""
    version = "{}.{}".format(*sys.version_info)
    if oldest:
        return ROOT / f".venv-{version}-oldest"
    settings = ROOT / ".venv" / "pyvenv.cfg"
    if settings.exists() and f"= {version}." not in settings.read_text():
        return ROOT / f".venv-{version}"
    return ROOT / ".venv"


def main(arguments):
    oldest = "--oldest" in arguments
    folder = folder_for(oldest)
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")
    install = [python, "-m", "pip", "install", "-q", "--no-compile", "-e", ".[test]"]
    subprocess.run(install + (oldest_versions() if oldest else []), cwd=ROOT, check=True)
    # The tests run side by side, so BLAS threads would only get in each other's way.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command = [python, "-m", "pytest", "-n", "auto", "--dist", "worksteal"]
    command += [each for each in arguments if each != "--oldest"]
    sys.exit(subprocess.run(command, cwd=ROOT, env=environment).returncode)


if __name__ == "__main__":
    main(sys.argv[1:])
