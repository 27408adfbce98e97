"""Time the same fit under release 0.3.0 and under this checkout, turn and turn about."""

import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "64fc1a3"


@contextmanager
def worker(package: Path) -> Iterator[subprocess.Popen]:
    """A process that imports the package in a folder, and times the cases that it reads."""
    with subprocess.Popen(
        [sys.executable, ROOT / "benchmarks" / "speed.py", "--serve"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONPATH": str(package)},
    ) as process:
        if not Path(process.stdout.readline().strip()).resolve().is_relative_to(package):
            raise RuntimeError(f"The worker did not import the package in {package}.")
        yield process


def then_and_now(case: str, rounds: int, repeats: int) -> tuple[float, float]:
    """The best times of a case. This needs git, and the project's history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.tar")
        command = ["git", "archive", "-o", archive, RELEASE, "statsmodels_lor"]
        subprocess.run(command, cwd=ROOT, check=True)
        with tarfile.open(archive) as files:
            files.extractall(folder)
        times: tuple[list[float], list[float]] = [], []
        with worker(Path(folder).resolve()) as then, worker(ROOT) as now:
            for _ in range(rounds):
                for process, found in zip((then, now), times, strict=True):
                    print(case, repeats, file=process.stdin, flush=True)
                    found.append(float(process.stdout.readline()))
    return min(times[0]), min(times[1])
