"""Type aliases shared by every layer."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

#: Floats of any shape.
Array = NDArray[np.float64]
#: Floats of shape (n,) and of shape (n, k). The names document; the checker sees no shapes.
Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]
#: Positions of rows or columns.
Indices = NDArray[np.integer]
Mask = NDArray[np.bool_]
#: What seeds a random generator.
Seed = int | np.random.Generator | None
#: A column by its label or its position, or several.
Columns = Hashable | Sequence[Hashable]

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes as Axes
    from numpy.typing import ArrayLike
    from pyproj import CRS

    #: A user's table. A GeoDataFrame is one, and other libraries' tables are converted.
    Table: TypeAlias = pd.DataFrame | ArrayLike
    #: Whatever pyproj takes for a coordinate reference system.
    Crs: TypeAlias = CRS | int | str | None
else:  # These libraries load slowly, so annotations name them for the type checker alone.
    Table = Crs = Axes = object
