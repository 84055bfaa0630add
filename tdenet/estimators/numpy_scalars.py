"""NumPy scalars in a checkpoint, such as a learning rate, read as plain Python numbers.

NumPy's own constructors never see the file: given the dtype of objects, its `scalar` would
unpickle whatever follows. PyTorch's restricted unpickler gets these stand-ins under their names.
"""

import contextlib
import re
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import serialization

_NUMBER_CODE = re.compile(r"b1|[iu][1248]|f[248]")
_ALLOW_LIST_LOCK = threading.Lock()


class NotANumberError(ValueError):
    """A NumPy value that is no boolean, integer or float."""


class _NumberType:
    """Stands in for `numpy.dtype`."""

    def __init__(self, code: object, *flags: object) -> None:
        if not isinstance(code, str) or not _NUMBER_CODE.fullmatch(code):
            raise NotANumberError
        self.dtype = np.dtype(code)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        if state[1] in ("<", ">"):  # The byte order. The rest describes records, not numbers.
            self.dtype = self.dtype.newbyteorder(state[1])


def _number(number_type: _NumberType, content: bytes) -> Any:
    """Stands in for NumPy's `scalar`."""
    return np.frombuffer(content, number_type.dtype).item()


_STAND_INS: dict[str, Any] = {
    "numpy.dtype": _NumberType,
    "numpy.core.multiarray.scalar": _number,  # NumPy 1.
    "numpy._core.multiarray.scalar": _number,  # NumPy 2.
}


@contextlib.contextmanager
def numpy_scalars_as_numbers() -> Iterator[None]:
    """Inside, `torch.load(weights_only=True)` reads them. Its allow-list is restored afterwards."""
    with _ALLOW_LIST_LOCK:
        before = serialization.get_safe_globals()
        # Of two entries under one name, PyTorch would pick either.
        others = [entry for entry in before if _pickled_name(entry) not in _STAND_INS]
        _set_allow_list([*others, *((value, name) for name, value in _STAND_INS.items())])
        try:
            yield
        finally:
            _set_allow_list(before)


def _pickled_name(entry: Any) -> str:
    return entry[1] if isinstance(entry, tuple) else f"{entry.__module__}.{entry.__qualname__}"


def _set_allow_list(entries: list[Any]) -> None:
    serialization.clear_safe_globals()
    serialization.add_safe_globals(entries)
