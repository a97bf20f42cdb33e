"""Names for the array types that the package passes around."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

State: TypeAlias = dict[str, Any]
"""What a `state_dict` returns: nested dicts and lists of tensors, arrays, numbers and text."""
