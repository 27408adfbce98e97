"""Edit a source tree by the names of its parts, and write the edits as a patch."""

import ast
import difflib
import re
import textwrap
from pathlib import Path

HERE = Path(__file__).parent


def _is_named(node: ast.stmt, name: str) -> bool:
    """Whether a statement defines, assigns or calls a name."""
    if isinstance(node, ast.ClassDef | ast.FunctionDef):
        return node.name == name
    if isinstance(node, ast.Assign) and name in map(ast.unparse, node.targets):
        return True
    calls = (part.func for part in ast.walk(node) if isinstance(part, ast.Call))
    return any(ast.unparse(call).rpartition(".")[2] == name for call in calls)


def _find(text: str, place: str) -> ast.stmt:
    """The one statement at a dotted place, such as ``Class.method.variable``."""
    body = ast.parse(text).body
    for name in place.split("."):
        found = [node for node in body if _is_named(node, name)]
        defined = [n for n in found if isinstance(n, ast.ClassDef | ast.FunctionDef)]
        if len(defined or found) != 1:
            raise LookupError(f"{place}: {len(found)} statements are named {name}.")
        (node,) = defined or found
        body = getattr(node, "body", [])
    return node


def _imports(text: str) -> list[ast.Import | ast.ImportFrom]:
    body = ast.parse(text).body
    return [node for node in body if isinstance(node, ast.Import | ast.ImportFrom)]


class Tree:
    """A copy of statsmodels, which remembers what its files were at the last patch."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._before: dict[str, str] = {}

    @property
    def changed(self) -> list[str]:
        return sorted(self._before)

    def _read(self, path: str) -> str:
        file = self.root / path
        return file.read_text("utf-8") if file.exists() else ""

    def _splice(self, path: str, start: int, stop: int, text: str) -> None:
        old = self._read(path)
        self._before.setdefault(path, old)
        lines = old.splitlines(keepends=True)
        lines[start:stop] = [text]
        (self.root / path).write_text("".join(lines), "utf-8")

    def append(self, path: str, text: str) -> None:
        end = len(self._read(path).splitlines())
        self._splice(path, end, end, text)

    def add(self, ours: str, folder: str) -> None:
        """Copy one of our files."""
        self.append(f"{folder}/{Path(ours).name}", (HERE / ours).read_text("utf-8"))

    def replace(self, path: str, place: str, code: str) -> None:
        node = _find(self._read(path), place)
        code = textwrap.indent(code, " " * node.col_offset)
        self._splice(path, node.lineno - 1, node.end_lineno or node.lineno, code)

    def insert(self, path: str, before: str, code: str) -> None:
        node = _find(self._read(path), before)
        code = textwrap.indent(code, " " * node.col_offset)
        self._splice(path, node.lineno - 1, node.lineno - 1, code)

    def insert_line(self, path: str, before: str, text: str) -> None:
        """Put text above the one line that matches a pattern."""
        lines = self._read(path).splitlines()
        (at,) = (at for at, line in enumerate(lines) if re.match(before, line))
        self._splice(path, at, at, text)

    @staticmethod
    def our_definition(ours: str, place: str) -> str:
        text = (HERE / ours).read_text("utf-8")
        node = _find(text, place)
        lines = text.splitlines(keepends=True)[node.lineno - 1 : node.end_lineno]
        return textwrap.dedent("".join(lines))

    def insert_module(self, path: str, before: str, ours: str) -> None:
        """Put in one of our modules, with the imports that its new home lacks."""
        text, old = (HERE / ours).read_text("utf-8"), self._read(path)
        known = {a.asname or a.name for node in _imports(old) for a in node.names}
        known |= {getattr(node, "name", "") for node in ast.parse(old).body}
        code = text.splitlines(keepends=True)[_imports(text)[-1].end_lineno :]
        self.insert(path, before, "".join(code).lstrip() + "\n\n")
        end = _imports(old)[-1].end_lineno or 0
        for node in _imports(text):
            node.names = [a for a in node.names if (a.asname or a.name) not in known]
            if node.names:
                self._splice(path, end, end, ast.unparse(node) + "\n")

    def patch(self, subject: str) -> str:
        """What has changed since the last patch, as ``git apply`` reads it."""
        parts = [f"Subject: {subject}\n\n"]
        for path in self.changed:
            old, new = self._before.pop(path), self._read(path)
            parts.append(f"diff --git a/{path} b/{path}\n")
            parts += [] if old else ["new file mode 100644\n"]
            names = f"a/{path}" if old else "/dev/null", f"b/{path}"
            parts += difflib.unified_diff(
                old.splitlines(True), new.splitlines(True), *names
            )
        return "".join(parts)
