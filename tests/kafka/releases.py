"""Earlier releases, taken from Git's history."""

import io
import subprocess
import sys
import tarfile

from tests.support import ROOT

FORMAT_1, FORMAT_2 = "4866815", "57ec05f"

# The real worker, but it waits for no older one to come back.
IMPATIENT = [
    sys.executable,
    "-c",
    "import runpy; from stream_ranker.worker.state import peers; peers.OLDER_GRACE_SECONDS = 1\n"
    "runpy.run_module('stream_ranker', run_name='__main__')",
]
_PACKAGES = {FORMAT_1: "src", FORMAT_2: "stream_ranker"}


def unpack(release, folder):
    """The command and environment that run it, or None if the history lacks it.

    Files that are there already stay untouched, so that its kernels compile once.
    """
    part = _PACKAGES[release]
    archive = subprocess.run(["git", "archive", release, part], cwd=ROOT, capture_output=True)
    if archive.returncode:
        return None
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        for member in filter(tarfile.TarInfo.isfile, files):
            path, content = folder / member.name, files.extractfile(member).read()
            if not (path.exists() and path.read_bytes() == content):
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
    command = [sys.executable, "-P", "-m", "stream_ranker"]
    return {
        "command": command,
        "env": {"PYTHONPATH": str(folder / "src" if part == "src" else folder)},
    }
