"""Writing a file so that nothing is lost: not its old contents in a crash, nor what it is."""

import os
import stat
import sys
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from drccmdp_gym.io.text import FilePath


def write_atomically(path: FilePath, content: str | bytes) -> None:
    """Readers see the old file or the new one, even if the process is killed.

    A symbolic link is followed, and a file keeps its mode and its owner. A pipe, a device and a
    file with several names cannot be replaced, so they are written into.
    """
    with _naming(path):
        old = _status(path)
        if old is None or (stat.S_ISREG(old.st_mode) and not _is_shared(old)):
            target = _resolved(path)
            with _staged(target, content) as temporary:
                _rename(temporary, target)
        elif (descriptor := _standard_stream(old)) is not None:
            sys.stdout.flush()
            with open(descriptor, "wb", closefd=False) as stream:
                stream.write(_encoded(content))
        else:
            Path(path).write_bytes(_encoded(content))


def write_together(files: Mapping[Path, str | bytes | None]) -> None:
    """Replace ordinary files so that no old one is ever seen beside a new one. None removes a file.

    If one cannot be written, or another program holds it, all stay as they were. If the process is
    killed, some may be missing. The last is there only while all the others are.
    """
    with ExitStack() as cleanup:
        staged = {}
        for path, content in files.items():
            if path.exists() and not path.is_file():
                raise ValueError(f"cannot write {path}: it is not an ordinary file; move it away")
            if content is not None:
                with _naming(path):
                    staged[path] = cleanup.enter_context(_staged(_resolved(path), content))
        with ExitStack() as undo:
            for path in filter(Path.exists, reversed(list(files))):
                target = _resolved(path)
                aside = _temporary_name(target)
                with _naming(path):
                    _rename(target, aside)
                undo.callback(aside.replace, target)
                cleanup.callback(aside.unlink, missing_ok=True)
            undo.pop_all()
        for path, temporary in staged.items():
            temporary.replace(_resolved(path))


@contextmanager
def _staged(path: Path, content: str | bytes) -> Iterator[Path]:
    """A temporary file beside ``path``, which is ready to take its place."""
    temporary = _temporary_name(path)
    try:
        with temporary.open("xb") as file:
            if (old := _status(path)) is not None:
                with suppress(PermissionError, AttributeError):  # Windows has no owners to keep.
                    os.chown(temporary, old.st_uid, old.st_gid)
                temporary.chmod(stat.S_IMODE(old.st_mode))
            file.write(_encoded(content))
            file.flush()
            os.fsync(file.fileno())
        yield temporary
    finally:
        temporary.unlink(missing_ok=True)


def _rename(source: Path, target: Path) -> None:
    try:
        source.replace(target)
    except PermissionError as error:  # Windows cannot rename or replace a file that is open.
        advice = "if a program such as Excel has it open, close it there and try again"
        raise PermissionError(error.errno, f"{error.strerror}; {advice}") from None


@contextmanager
def _naming(path: FilePath) -> Iterator[None]:
    """Let an error name the user's file, and not a temporary one."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def _resolved(path: FilePath) -> Path:
    target = Path(os.path.realpath(path))
    if target.is_symlink():  # Only a loop of links is still one by now; this names that cause.
        target.stat()
    return target


def _temporary_name(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.partial")


def _status(path: FilePath) -> os.stat_result | None:
    return Path(path).stat() if Path(path).exists() else None


def _encoded(content: str | bytes) -> bytes:
    return content.encode() if isinstance(content, str) else content


def _is_shared(file: os.stat_result) -> bool:
    return file.st_nlink > 1 or _standard_stream(file) is not None


def _standard_stream(file: os.stat_result) -> int | None:
    """The descriptor, if this is our own output: /dev/stdout may lead to an ordinary file."""
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(file, os.fstat(descriptor)):
                return descriptor
    return None
