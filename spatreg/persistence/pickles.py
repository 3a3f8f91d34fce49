"""Pickle and joblib files. Those of the first layout are read into stand-ins, and rebuilt."""

import bz2
import gzip
import io
import lzma
import pickle
import re
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path

import joblib

from spatreg.errors import InputError
from spatreg.models.base import Model
from spatreg.persistence.earlier import StandIn, converted

_COMPRESSED: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d1AY": bz2.decompress,
    rb"\xfd7zXZ|\]\x00\x00": lzma.decompress,
    rb"x[\x01^\x9c\xda]": zlib.decompress,
}
_PICKLE = rb"\x80[\x02-\x05]|ccopy_?reg\n|\x04\"M\x18"


def is_pickle(file: Path) -> bool:
    """Tell from its first bytes whether a file is a pickle, or may be a compressed one."""
    with file.open("rb") as stream:
        return bool(re.match(b"|".join([_PICKLE, *_COMPRESSED]), stream.read(16)))


def unpickled(file: Path) -> Model:
    """Return the model in a pickle. This runs whatever code the file asks for."""
    data = file.read_bytes()
    for start, decompress in _COMPRESSED.items():
        data = decompress(data) if re.match(start, data) else data
    if b"spatreg.estimators." in data or b"spatreg.models." not in data:
        model = joblib.load(io.BytesIO(data))
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            model = converted(_with_stand_ins(data))
    if not isinstance(model, Model):
        raise InputError(f"{file.name!r} holds a {type(model).__name__}, not a model of spatreg.")
    return model


def _with_stand_ins(data: bytes) -> object:
    from joblib.numpy_pickle import NumpyUnpickler
    from pandas.compat.pickle_compat import Unpickler as PandasUnpickler

    class Unpickler(NumpyUnpickler):
        def __init__(self, stream: io.BytesIO) -> None:
            # joblib's own constructor differs between its releases.
            self.file_handle, self.filename, self._dirname = stream, "", ""
            self.mmap_mode, self.compat_mode, self.ensure_native_byte_order = None, False, True
            self.np = __import__("numpy")
            pickle._Unpickler.__init__(self, stream)

        def find_class(self, module: str, name: str) -> object:
            if module.partition(".")[0] in ("spatreg", "formulaic"):
                return type(name, (StandIn,), {"__module__": module})
            return PandasUnpickler(io.BytesIO()).find_class(module, name)

    return Unpickler(io.BytesIO(data)).load()
