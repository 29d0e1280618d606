"""What the proofs add for rounding, each beside the operations that it covers. All pads are relative.

NumPy rounds + − × ÷ correctly. On a device, where XLA fuses and rewrites them, each may err by ARITHMETIC_PAD, and a
library function may err by FUNCTION_PAD anywhere. A sum has at most 12 terms, one per state.
`Partition.rounding`, the error of a cell's edges and centre, is derived where it is defined.
"""

from jaxsl.intervals.arithmetic import ARITHMETIC_PAD, FUNCTION_PAD

ROUNDING = 2.0**-53
"""One correctly rounded operation in float64. ARITHMETIC_PAD is 8 of them."""
ROUNDING_32 = 2.0**-24
"""The same in float32."""

SUM = FUNCTION_PAD
"""A sum of products of non-negative numbers. Nothing cancels, so 24 operations add up to far less."""
DISTANCE = FUNCTION_PAD
"""A distance between boxes: per axis a difference of exact numbers, a square and a sum; then a root and a quotient."""
FORMULA = 8 * FUNCTION_PAD
"""A formula of non-negative terms, with up to six library functions or values of `phi` in each."""
STEP = 2 * ARITHMETIC_PAD
"""One product and one sum on a device: a·x + b."""
HALF_WIDTH = 32 * ROUNDING
"""A half-width that NumPy adds up from at most four non-negative parts."""

UNWRAP = 4 * ARITHMETIC_PAD
"""Moving a box by whole turns: the turn, its multiple and two differences. Relative to the sum of their sizes."""
CELL_INDEX = 4 * ARITHMETIC_PAD
"""The index of a box's end: two sums, a difference and a quotient. Relative to the box's centre."""
CELL_OFFSET = 16 * ARITHMETIC_PAD
"""The offset of a point from a cell's centre, which may be turns away: four operations, then one weighted sum.
Relative to the point."""
BLOCK_INDEX = 16 * ARITHMETIC_PAD
"""A block's edges and the index of a point in the lattice: four operations on up to twice the lattice's reach."""
AFFINE_STEP = 16 * ARITHMETIC_PAD
"""Adding a leg's displacement to a position, term by term: up to 13 sums. Relative to the position."""
AFFINE_MAP = 32 * ARITHMETIC_PAD
"""A·x + b on a device (13 products and sums), and the sums that make a box of it. Relative to |A|·|x| + |b|."""

NARROW_DOWN = 4 * ROUNDING_32
"""One cast to float32, which must not cross the float64 value."""
NARROW_UP = 16 * ROUNDING_32
"""One cast to float32, and then the difference and the quotient (or the product and the sum) of a backup."""

EIGENVALUE = 8 * ROUNDING
"""Times n⁴: an eigenvalue of an n × n matrix with entries up to 1. Its residual has n² entries, each n products of
factors up to n."""
SERIES = 4 * FUNCTION_PAD
"""The series of a non-negative matrix of up to 24 rows: its shift, nine products of 50 roundings, and one exponential.
It covers the squarings too. Each adds 47 roundings, and doubles this pad along with the errors before it."""
