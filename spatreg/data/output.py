"""Output files that appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spatreg.errors import InputError

#: What other programs keep beside a file to describe it, after its whole name or after its stem.
_AFTER_NAME = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".vat.dbf", ".vat.cpg")
_AFTER_STEM = {
    ".shp": (".prj", ".qpj", ".cpg", ".qix", ".sbn", ".sbx", ".fbn", ".fbx", ".shp.xml"),
    ".tif": (".tfw", ".tifw", ".tif.xml"),
    ".tiff": (".tfw", ".tiffw", ".tiff.xml"),
    ".gpkg": (".gpkg-wal", ".gpkg-shm", ".gpkg-journal"),
    ".csv": (".csvt",),
}


@contextmanager
def whole_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, which replaces `path` if the block ends without an error.

    The temporary path does not exist yet. It has the destination's own name, in a hidden folder
    beside it, so writers that read the suffix or name a layer after the file behave as usual.
    Files written next to it, such as the parts of a shapefile, move with it. Files that described
    the old content, such as a raster's overviews or a shapefile's reference system, are removed.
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
        stale = _companions(destination) | _companions(Path(path).expanduser())
        written = [part.name for part in folder.iterdir() if part != draft]
        fresh = [(folder / name).replace(destination.with_name(name)) for name in written]
        draft.replace(destination)
        for old in stale:
            if old.exists() and not any(map(old.samefile, fresh)):
                old.unlink()
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _companions(path: Path) -> set[Path]:
    endings = {path.name: _AFTER_NAME, path.stem: _AFTER_STEM.get(path.suffix.lower(), ())}
    names = (
        start + e for start, ends in endings.items() for end in ends for e in (end, end.upper())
    )
    return set(filter(os.path.isfile, map(path.with_name, names)))
