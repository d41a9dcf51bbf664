"""Real data sets and peer programs, found through their Debian packages."""

import gzip
import os
import shutil
import subprocess
import tarfile
from pathlib import Path

import pytest


def _unavailable(package):
    reason = f"needs the Debian package {package}"
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def _packaged_file(package, name):
    if shutil.which("dpkg"):
        listing = subprocess.run(["dpkg", "-L", package], capture_output=True, text=True).stdout
        for path in map(Path, listing.splitlines()):
            if path.name == name and path.exists():
                return path
    return _unavailable(package)


def unpack_mouse(folder):
    for suffix in ("bed", "bim", "fam"):
        packed = _packaged_file("gemma-doc", f"mouse_hs1940.{suffix}.gz")
        (folder / packed.stem).write_bytes(gzip.decompress(packed.read_bytes()))
    return folder / "mouse_hs1940"


def unpack_eur(folder):
    with tarfile.open(_packaged_file("bolt-lmm-example", "examples.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return next(folder.rglob("EUR_subset.bed")).parent


def run_program(program, *arguments):
    """Run a peer, whose package has the same name."""
    if shutil.which(program) is None:
        _unavailable(program.lower())
    done = subprocess.run([program, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
