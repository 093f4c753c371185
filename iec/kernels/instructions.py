"""The instructions of a `Program`, as `recorded` writes them and `source.machine` reads them.

An instruction is a row of integers: its operation, its number of operands, `SETTINGS` numbers whose meaning depends on
the operation, and then the operands. An operand is a matrix in the program's memory: its first element, its rows and
columns, and the stride of each. The first operand is the one that is written.
"""

SETTINGS = 3
HEAD = 2 + SETTINGS
OPERAND = 5

# Each with its settings.
READ = 0  # which array
WRITE = 1  # which array. This one reads its operand
CONSTANT = 2  # where it is among the tables
PHASES = 3  # which array holds k, and where the vectors are among the numbers
BLOCH_SUM = 4  # where the matrices are among the tables
CLEAR = 5
COPY = 6
CONJUGATE = 7
ADD = 8
SUBTRACT = 9
SCALE = 10
MULTIPLY = 11
SOLVE = 12
INVERSE = 13
SEMI_INFINITE = 14  # whether the signs hold
ADVANCE = 15  # whether the signs hold, and the number of steps
LOG_RATIO = 16  # whether the signs hold, the number of determinants above the line, and the terms in each matrix
ROUND_TRIPS = 17  # whether the two sides are the same, and where the steps are among the numbers
