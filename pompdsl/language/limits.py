"""How large a model may be. Each limit is far above real use, and going past it is refused quickly."""

FILE_SIZE = 1_000_000  # characters
NAME_LENGTH = 200
NESTING = 64  # levels of brackets and operations in one expression
CHAIN = 330  # levels through definitions that use each other; it keeps evaluation within Python's stack
LEVELS_PER_DEFINITION = 2
REMAINDERS = 4  # `%` signs in one product, each of which nests what is before it
EXPRESSION_DEPTH = 128  # levels once it is resolved, when `a - b` has two and a long `or` has several
SUBSCRIPTS = 8
LOOPS = 8  # `for`s in force at once
INDEX_LENGTH = 100_000
PAIRED_UNITS = 10_000  # in a model with a table of pairs, or a sum over units
VARIABLES = 100_000  # with strata written out
STATES = 10_000  # with strata and stages written out
ARROWS = 100_000  # arrows and events
TERMS = 1_000_000  # numbers, names and operations, with every `for` written out
STAGES = 200
MULTIPLE = 1_000_000  # individuals of one state in a reaction
LAG = 10_000
COUNT_LAG = 1_000  # intervals between observations
SHARES = 100  # classes of a multinomial
PROBLEMS = 100  # errors reported in one run
