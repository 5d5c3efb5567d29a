"""Writing to the terminal, and to files without losing what they held."""

import contextlib
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from ssmd_jax.datasets import holds_examples


def tell(message: str) -> None:
    """Write one line to standard error, which keeps standard output for results."""
    print("ssmd-jax:", *message.split(), file=sys.stderr)


def print_fields(fields: dict[str, str]) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    for name, value in fields.items():
        # A file's name may have characters that the terminal lacks.
        print(f"{name:<16}{value}".encode(encoding, "backslashreplace").decode(encoding))


def check_destination(path: str, *inputs: str | None) -> None:
    """Raise now, before any work is done, if `replace(path, ...)` would fail or destroy data."""
    if os.path.isdir(path) or not os.path.basename(path):
        raise ValueError(f"{path} is a folder. Give the name of a file in it.")
    if _is_stream(path):
        return
    if os.path.exists(path):
        if any(name and os.path.exists(name) and os.path.samefile(path, name) for name in inputs):
            raise ValueError(f"{path} is an input of this command. Write to another file.")
        if holds_examples(path):
            raise ValueError(f"{path} holds LIBSVM data. Write to another file, or delete it.")
        if not os.access(path, os.W_OK):
            raise ValueError(f"{path} is read-only. Write to another file.")
    if not os.path.isdir(os.path.dirname(os.path.realpath(path))):
        raise ValueError(f"cannot write {path}: its folder does not exist. Create it first.")
    with _draft_beside(path) as draft:
        draft.touch(exist_ok=False)
        with contextlib.suppress(FileNotFoundError):
            os.stat(path)  # Fails for a name that is too long, or a loop of links.


def replace(path: str, text: str) -> None:
    """Write a file so that at every moment it has either its old content or the new."""
    if _is_stream(path):
        with open(path, "a", encoding="utf-8") as stream:
            stream.write(text)
        return
    with _draft_beside(path) as draft:
        with open(draft, "x", encoding="utf-8") as file:
            with contextlib.suppress(OSError):  # No old file, or a disk without permissions.
                shutil.copymode(path, draft)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, os.path.realpath(path))


def _is_stream(path: str) -> bool:
    """Whether `path` is a device, a pipe or an open descriptor, which must not be renamed over."""
    descriptor = os.path.abspath(path).startswith(("/dev/stdout", "/dev/stderr", "/dev/fd/"))
    return descriptor or (os.path.exists(path) and not os.path.isfile(path))


@contextlib.contextmanager
def _draft_beside(path: str) -> Iterator[Path]:
    """A temporary name in the same folder, since a rename is atomic only within one disk."""
    draft = Path(os.path.realpath(path)).with_name(f".ssmd-jax-{secrets.token_hex(8)}.tmp")
    try:
        yield draft
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
