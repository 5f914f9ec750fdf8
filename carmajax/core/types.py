"""Names for the kinds of value that cross the package's signatures."""

import os
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
import numpy.typing
from jaxtyping import PRNGKeyArray

if TYPE_CHECKING:
    from matplotlib import axes, figure
    from optax import GradientTransformation
    from pandas import DataFrame, Series
    from pandas import Index as PandasIndex
    from pandas import Timestamp as PandasTimestamp

    Axes: TypeAlias = axes.Axes
    Figure: TypeAlias = figure.Figure
    Frame: TypeAlias = DataFrame
    PandasSeries: TypeAlias = Series
    Index: TypeAlias = PandasIndex
    Timestamp: TypeAlias = PandasTimestamp
    Optimizer: TypeAlias = GradientTransformation
else:  # these libraries are slow to import, and most calls never need them
    Axes = Figure = Frame = PandasSeries = Index = Timestamp = Optimizer = object

# Concrete values stay in NumPy and traced ones are JAX's, and most functions serve both.
Array: TypeAlias = jax.Array | np.ndarray
# Numbers as users give them: a number, a list, an array or a pandas object.
ArrayLike: TypeAlias = numpy.typing.ArrayLike
# A number inside or outside compiled code.
Scalar: TypeAlias = Array | np.floating | float
Count: TypeAlias = Array | np.integer | int
# A truth value inside or outside compiled code, or a mask.
Truth: TypeAlias = Array | np.bool_ | bool
# Numbers or dates, as users give them.
Times: TypeAlias = ArrayLike | Index
# The starts and the ends of the windows over which values are averages.
Window: TypeAlias = Sequence[Times] | Index
# The member of each row of a panel.
Labels: TypeAlias = ArrayLike | Index | Sequence[Hashable] | Hashable
# Numbers as users get them back: a pandas object if they gave one.
Labelled: TypeAlias = np.ndarray | PandasSeries | Frame
# One matplotlib Axes, or one for each panel.
AxesLike: TypeAlias = Axes | Sequence[Axes] | np.ndarray
Key: TypeAlias = PRNGKeyArray | int
FilePath: TypeAlias = str | os.PathLike[str]
# (p, q), or Kronecker indices.
Order: TypeAlias = tuple[int, ...]
# A table, column, schema or type of pyarrow, which is an extra.
Arrow: TypeAlias = Any
# Keywords that are passed on to the function that checks them.
Keywords: TypeAlias = dict[str, Any]
# What is stored or sent: text, numbers, None, NumPy arrays, and lists and dicts of these.
Record: TypeAlias = dict[str, Any]
