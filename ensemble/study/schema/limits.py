"""The largest study that is accepted, so that a slip of the finger is refused at once."""

SITES = 2**25
REALIZATIONS = 10**7
SWEEP_VALUES = 10**5
DIMENSIONS = 12
POINTS = 10**6
CELLS = 10**9
TASK_BYTES = 4 * 10**9
FILE_BYTES = 10**8
RATE_FILE_BYTES = 2 * 10**9
NAMES = 200
EXPRESSION_LENGTH = 2000
EXPRESSION_DEPTH = 60
