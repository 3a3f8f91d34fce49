"""The zip file: one JSON document, and the arrays and skops files to which it points."""

import io
import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from spatreg import __version__
from spatreg.data.output import whole_file
from spatreg.errors import InputError
from spatreg.persistence import scikit
from spatreg.persistence.kinds import VALUES
from spatreg.persistence.objects import OBJECTS
from spatreg.persistence.tables import TABLES

FORMAT, VERSION = "spatreg model", 1
_DOCUMENT = "model.json"
KINDS = OBJECTS | TABLES | VALUES


class Writer:
    """Encodes a value in memory, and then writes the file.

    Attributes
    ----------
    unlisted : list of str
        The types in it that need trust.
    """

    def __init__(self, value: object) -> None:
        self.unlisted: list[str] = []
        self._members: dict[str, bytes] = {}
        document = {"format": FORMAT, "version": VERSION, "spatreg": __version__}
        text = json.dumps(document | {"model": self._encoded(value)}, allow_nan=False)
        self._members = {_DOCUMENT: text.encode(), **self._members}

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the file, whole or not at all."""
        with whole_file(path) as draft, zipfile.ZipFile(draft, "w") as archive:
            for name, data in self._members.items():
                archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)

    def _encoded(self, value: object) -> object:
        if value is None or type(value) in (bool, int) or isinstance(value, str):
            return value
        if type(value) is float and math.isfinite(value):
            return value
        if isinstance(value, list):
            return [self._encoded(item) for item in value]
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            return {"dict": {key: self._encoded(item) for key, item in value.items()}}
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            np.save(buffer := io.BytesIO(), np.asarray(value), allow_pickle=False)
            return {"array": self._member(buffer.getvalue(), "npy")}
        for tag, kind in KINDS.items():
            if kind.takes(value):
                return {tag: self._encoded(kind.parts(value))}
        data, parts = scikit.dumps(value, lambda part: any(k.takes(part) for k in KINDS.values()))
        self.unlisted += scikit.unlisted_types(data)
        return {"skops": [self._member(data, "skops"), self._encoded(parts)]}

    def _member(self, data: bytes, suffix: str) -> str:
        name = f"{len(self._members)}.{suffix}"
        self._members[name] = data
        return name


class Reader:
    """Reads a file into memory, and checks its format."""

    def __init__(self, path: Path) -> None:
        with zipfile.ZipFile(path) as archive:
            document = json.loads(archive.read(_DOCUMENT))
            if document["format"] != FORMAT:
                raise ValueError("it has another format")
            if document["version"] > VERSION:
                raise InputError(
                    f"{path.name!r} is in format {document['version']}, from spatreg "
                    f"{document.get('spatreg')}, and this release reads up to format {VERSION}. "
                    "Upgrade with: pip install --upgrade spatreg"
                )
            self._members = {name: archive.read(name) for name in archive.namelist()}
        self._model = document["model"]

    def unlisted(self) -> list[str]:
        """Return the types in the file that need trust. Nothing is built."""
        files = (data for name, data in self._members.items() if name.endswith(".skops"))
        return sorted({name for data in files for name in scikit.unlisted_types(data)})

    def value(self) -> object:
        """Return what the file holds. The caller has accepted what is `unlisted`."""
        return self._decoded(self._model)

    def _decoded(self, node: Any) -> object:
        if isinstance(node, list):
            return [self._decoded(item) for item in node]
        if not isinstance(node, dict):
            return node
        [(tag, content)] = node.items()
        if tag == "dict":
            return {key: self._decoded(item) for key, item in content.items()}
        if tag == "array":
            return np.lib.format.read_array(io.BytesIO(self._members[content]), allow_pickle=False)
        if tag == "skops" and content[0].endswith(".skops"):
            return scikit.loads(self._members[content[0]], [*map(self._decoded, content[1])])
        if tag not in KINDS:
            raise ValueError(f"it holds a {tag!r}, which a later release may know")
        return KINDS[tag].build(self._decoded(content))
