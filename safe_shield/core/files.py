"""Write files whole or not at all."""

import os
import secrets
import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from safe_shield.errors import InputError


def write_atomic(path: str | os.PathLike[str], content: str | bytes) -> Path:
    """Write or replace `path`. A reader, or a crash, sees the old content or the new."""
    return _publish(Path(path), content, os.replace)


def write_new(path: str | os.PathLike[str], content: str | bytes) -> Path:
    """Write `path`, which must not exist."""
    return _publish(Path(path), content, _link)


def write_saved(path: str | os.PathLike[str], content: str | bytes, overwrite: bool) -> Path:
    """Write the file of a `save` that has the argument `overwrite`."""
    path = Path(path).expanduser()
    if not overwrite and os.path.lexists(path):
        raise InputError(f"{path} already exists. Choose another path, or pass overwrite=True.")
    return (write_atomic if overwrite else write_new)(path, content)


def output_folder(out: str | os.PathLike[str], names: Iterable[str]) -> Path:
    """Return the folder, having checked before any long work that these files can be new in it. Nothing is made."""
    folder = Path(os.path.expanduser(out))
    for name in names:
        if os.path.lexists(folder / name):
            raise _taken(folder / name)
    nearest = next(place for place in (folder, *folder.parents) if os.path.lexists(place))
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {nearest} is not a writable folder. Choose another.") from error
    return folder


def write_all(folder: Path, contents: Mapping[str, str | bytes]) -> list[Path]:
    """Write new files, and take them back if one fails."""
    written: list[Path] = []
    try:
        for name, content in contents.items():
            written.append(write_new(folder / name, content))
    except BaseException:
        for path in written:
            path.unlink(missing_ok=True)
        raise
    return written


def _link(draft: Path, path: Path) -> None:
    try:
        try:
            os.link(draft, path)
        except FileExistsError:
            raise
        except OSError:  # Without hard links, claim the name first.
            path.touch(exist_ok=False)
            draft.replace(path)
    except FileExistsError:
        raise _taken(path) from None


def _taken(path: Path) -> InputError:
    return InputError(f"{path} already exists, and it is never overwritten. Choose another path.")


def _publish(path: Path, content: str | bytes, move: Callable[[Path, Path], None]) -> Path:
    draft = path.parent / f".{path.name}.{secrets.token_hex(4)}.tmp"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("xb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            move(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose a writable path.") from error
    return path
