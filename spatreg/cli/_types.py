"""Type aliases that the subcommands share."""

from collections.abc import Mapping
from typing import Any

#: A subcommand's options by name, as click has parsed them. Each has the type that it declares.
Given = Mapping[str, Any]
