"""Apply the changes to a scratch copy of statsmodels, test each, and write the patches.

    python -m upstream.graft SOURCE_ARCHIVE FOLDER

``nox -s upstream`` runs it, where the same release of statsmodels is installed.
"""

import importlib.util
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

from upstream.changes import CHANGES, TESTS
from upstream.edits import HERE, Tree


def scratch_copy(archive: Path, folder: Path) -> Path:
    """The source release, with the compiled files of the installed one."""
    root = folder / archive.name.removesuffix(".tar.gz")
    shutil.rmtree(root, ignore_errors=True)
    with tarfile.open(archive) as source:
        source.extractall(folder, filter="data")
    spec = importlib.util.find_spec("statsmodels")
    assert spec is not None and spec.origin is not None
    installed = Path(spec.origin).parent
    for file in installed.rglob("*"):
        target = root / "statsmodels" / file.relative_to(installed)
        if file.is_file() and file.suffix != ".pyc" and not target.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(file, target)
    return root


def main(archive: Path, folder: Path) -> None:
    tree = Tree(scratch_copy(archive, folder))

    def run(*arguments: str) -> None:
        subprocess.run([sys.executable, *arguments], cwd=tree.root, check=True)

    for number, change in enumerate(CHANGES, 1):
        print(f"Change {number}: {change.__doc__}", flush=True)
        change(tree)
        code = [path for path in tree.changed if path.endswith(".py")]
        run("-m", "ruff", "check", "-q", "--select=I", "--fix", *code)
        run("-m", "ruff", "check", *code)
        found = (tree.root / TESTS).glob("test_*.py")
        tests = [str(f) for f in sorted(found) if "gee" in f.name or "odds" in f.name]
        run("-m", "pytest", "-q", "--durations=1", "--numprocesses=auto", *tests)
        name = f"{number:04}-{change.__name__.replace('_', '-')}.patch"
        (folder / name).write_text(tree.patch(str(change.__doc__)), "utf-8")
    run("-c", (HERE / "timing.py").read_text("utf-8"))
    print(f"The patches are in {folder}.")


if __name__ == "__main__":
    main(*(Path(argument).resolve() for argument in sys.argv[1:]))
