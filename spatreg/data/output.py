"""Output files that appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spatreg.errors import InputError


@contextmanager
def whole_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, which replaces `path` if the block ends without an error.

    The temporary path does not exist yet. It has the destination's own name, in a hidden folder
    beside it, so writers that read the suffix or name a layer after the file behave as usual.
    Files written next to it, such as the parts of a shapefile, move with it.
    """
    destination = Path(os.path.realpath(os.path.expanduser(path)))
    if destination.exists() and not destination.is_file():
        raise InputError(f"Cannot write {str(path)!r}, which is not a plain file. Name a file.")
    try:
        folder = Path(tempfile.mkdtemp(prefix=".partial-", dir=destination.parent))
    except OSError as error:
        raise InputError(
            f"Cannot write {str(path)!r}: {error.strerror}. Choose a folder that exists and that "
            "you may write to."
        ) from error
    try:
        draft = folder / destination.name
        yield draft
        if destination.exists():
            shutil.copymode(destination, draft)
        for companion in set(folder.iterdir()) - {draft}:
            companion.replace(destination.with_name(companion.name))
        draft.replace(destination)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
