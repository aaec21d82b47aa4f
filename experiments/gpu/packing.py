"""Carrying wheels and the countries' sources to a machine that has JAX but no network."""

import importlib.metadata
import os
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACK = ROOT / ".gpu-pack"
THEIRS = {
    *("jax", "jaxlib", "ml-dtypes", "jaxtyping", "equinox", "diffrax", "optax", "optimistix"),
    *("numpy", "scipy", "pandas", "xarray", "h5py", "matplotlib"),
}
"""What the other machine must have: these are large, or go with its own JAX."""


def needed(python: str) -> list[str]:
    """Every other dependency, direct or not, at the version that is installed here."""
    from packaging.requirements import Requirement
    from packaging.utils import canonicalize_name

    there = {"python_version": python, "python_full_version": f"{python}.0", "extra": ""}
    there |= {"sys_platform": "linux", "platform_system": "Linux", "os_name": "posix"}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    waiting, found = list(project["dependencies"]), dict[str, str]()
    while waiting:
        wanted = Requirement(waiting.pop())
        name = canonicalize_name(wanted.name)
        if name not in {*THEIRS, *found} and (not wanted.marker or wanted.marker.evaluate(there)):
            found[name] = importlib.metadata.version(name)
            waiting += importlib.metadata.requires(name) or []
    return [f"{name}=={version}" for name, version in sorted(found.items())]


def pack(python: str) -> None:
    """Fill `PACK` for x86-64 Linux with that version of Python."""
    wheels, sources = PACK / f"wheels-{python}", PACK / "sources"
    # Two versions of one package would be unpacked over each other.
    for old in wheels.glob("*.whl"):
        old.unlink()
    systems = ("manylinux_2_28", "manylinux_2_17", "manylinux2014")
    download = ["download", "-q", "--no-deps", "--only-binary=:all:", f"--dest={wheels}"]
    download += [f"--python-version={python}", *(f"--platform={own}_x86_64" for own in systems)]
    subprocess.run([sys.executable, "-m", "pip", *download, *needed(python)], check=True)
    if at_hand := os.environ.get("HPVJAX_DATA"):
        shutil.copytree(at_hand, sources, dirs_exist_ok=True, copy_function=shutil.copyfile)
    fetch = [sys.executable, "-m", "hpvjax", "data", "fetch", "--out", str(sources)]
    subprocess.run(fetch, check=True, stdout=subprocess.DEVNULL)
    size = sum(path.stat().st_size for path in PACK.rglob("*") if path.is_file())
    print(f"{PACK} holds {size / 2**20:.0f} MiB. Take it along with the checkout.")


def unpacked(site: Path) -> dict[str, str]:
    """Unpack this Python's wheels into `site`. Gives the variables that find what was packed."""
    for wheel in PACK.glob("wheels-{}.{}/*.whl".format(*sys.version_info)):
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(site)
    folders = {"PYTHONPATH": site, "HPVJAX_DATA": PACK / "sources"}
    return {name: str(folder) for name, folder in folders.items() if folder.is_dir()}
