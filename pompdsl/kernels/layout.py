"""The memory that Python and the compiled code share. Importing this does not import numba.

Particles are held in blocks of BLOCK. A block is a stack of rows, one for each quantity, and a row is
worked on LANES particles at a time. Both sizes are the same on every processor, because they decide
which random number goes to which particle.
"""

import ctypes
from typing import Any, ClassVar

LANES = 32
BLOCK = 448  # with 512, rows would lie 4,096 bytes apart and all compete for the same few lines of the cache
GENERATOR_WORDS = 4 * LANES
SAMPLER_ROWS = 16
SOLVER_ROWS_PER_STATE = 8
SOLVER_EXTRA_ROWS = 5
MEMO_HEADER = 4  # before a delay's weights: whether they are up to date, and the arguments that they are for
DELAY_LAWS = ("BETA", "GAMMA", "LOGNORMAL", "NORMAL", "STUDENTT", "UNIFORM", "WEIBULL")

# What becomes of a count when an interval opens. To remember is to add its value to its past, and restart.
KEEP, RESTART, REMEMBER = range(3)

# Row 0 of the states. A positive status is the number of the check that the particle failed.
ALIVE = 0.0
REJECTED = -1.0
PADDING = -2.0
TOO_STIFF = 1
STEP_UNDERFLOW = 2
TOO_MANY_EVENTS = 3
FIRST_MODEL_CHECK = 4

# A fault record: these five, then the particle's states, scratch rows and parameter rows.
FAULT_COUNT, FAULT_CHECK, FAULT_TIME, FAULT_STEP, FAULT_UNIT, FAULT_HEADER = range(6)

# The functions before which coupled units may have to send each other terms.
SENDING = ("rinit", "rprocess", "derivatives", "events", "dmeasure", "rmeasure")
FOR_RINIT, FOR_RPROCESS, FOR_DERIVATIVES, FOR_EVENTS, FOR_DMEASURE, FOR_RMEASURE = range(len(SENDING))

# Estimation scales.
IDENTITY, ABOVE, BELOW, BETWEEN, SIMPLEX = range(5)

_SCALARS = {"int": ctypes.c_int64, "float": ctypes.c_double}


def address_of(array: Any) -> int:
    """Of a contiguous numpy array. For a small filter, `array.ctypes` is a noticeable part of the cost."""
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return int(array.ctypes.data)


class Record(ctypes.Structure):
    """A structure of eight-byte fields. `KINDS` names each field's type in compiled code."""

    KINDS: ClassVar[dict[str, str]]

    def point(self, **arrays: Any) -> None:
        """Aim fields at numpy arrays, and keep those alive."""
        self.__dict__.setdefault("_arrays", {}).update(arrays)
        for name, array in arrays.items():
            setattr(self, name, address_of(array))

    @property
    def address(self) -> int:
        return ctypes.addressof(self)


def _record(name: str, /, **kinds: str) -> Any:
    fields = [(field, _SCALARS.get(kind, ctypes.c_int64)) for field, kind in kinds.items()]
    return type(name, (Record,), {"_fields_": fields, "KINDS": kinds})


# All that one thread needs to move one block. It is the only argument of every generated function.
BlockRecord = _record(
    "Block",
    size="int",  # particles in use, rounded up to a multiple of LANES
    states="Rows",
    state_rows="int",
    scratch="Rows",  # the generated code's rates, draws and lets
    scratch_rows="int",
    parameters="Rows",  # used where parameters differ by particle
    parameter_rows="int",
    values="Floats",  # constants, and parameters that all particles share
    shared="Floats",  # the generated code's stratified values that all particles share
    memos="Floats",  # the weights of each delay
    t="float",
    dt="float",
    steps="int",
    begin="float",  # of the stretch of time being crossed
    end="float",
    steps_done="int",
    steps_in_all="int",
    active="Floats",  # for each timing of events, 1 if it is now
    observed="Floats",
    log_weight="Row",
    measured="Rows",
    covariate_bounds="Ints",  # where each covariate begins in the two tables below
    covariate_times="Floats",
    covariate_values="Floats",
    generator="Words",
    paired="int",  # each particle gets the same random numbers whatever the states, at some cost in speed
    set_aside="Words",  # room for a generator, if `paired`
    spare="Rows",  # the samplers' own
    pending="Ints",
    integrated_rows="int",
    solver="Rows",
    slopes="Rows",
    trouble="Row",  # the status that each particle would get if the solver's trial point were kept
    derivatives="int",
    longest_step="float",
    prepare_stiff="int",  # a Python function, which sets the next three when they are first needed
    stiff="int",  # negative if there can be no stiff solver
    jacobian="int",
    matrix="Rows",
    fault="Floats",
    stop="Ints",
    unit="int",  # its place among coupled units
    unit_stride="int",  # how far, in numbers, the next unit's states lie from these
    link_bounds="Ints",  # where this unit's links begin for each sum over units, and where the last end
    link_units="Ints",
    link_weights="Floats",
    link_width="int",  # weights for each link
    members="int",  # in the block that stands for all the units' equations: the record of those units
)

# The model's functions, its timetable and its data, shared by all threads.
PlanRecord = _record(
    "Plan",
    rinit="int",
    rprocess="int",
    events="int",
    dmeasure="int",
    rmeasure="int",
    start="float",
    intervals="int",
    times="Floats",
    first_stretch="Ints",  # of each interval between observations
    stretch_start="Floats",
    stretch_end="Floats",
    stretch_dt="Floats",
    stretch_steps="Ints",
    stretch_events="Ints",  # the place in `active` of the events that open the stretch, or -1
    active="Floats",
    reset_rows="Ints",
    resets="int",
    restarts="Ints",  # for each interval and each of those rows
    restart_stride="int",  # 0 if all intervals are alike
    past_rows="Ints",  # where the earlier values of each begin
    past_depths="Ints",
    data="Floats",
    columns="int",
    width="int",  # of the data: the columns, then the largest counts that censored cells allow
    previous_rows="Ints",  # for each column, the state row that remembers it, or -1
    keeps_gaps="int",  # in a simulation, `previous` passes over the times at which the data are missing
)

# One particle filter. States, weights and their summaries alternate between two halves.
FilterRecord = _record(
    "Filter",
    particles="int",
    blocks="int",
    width="int",  # particles in each block but the last
    rows="int",  # the model's state rows, then the parameters under search
    states="Rows",
    cumulative="Rows",  # running sums of the weights within each block
    block_peak="Floats",  # the log weight by which each block's weights were divided
    block_squares="Floats",
    block_scale="Floats",  # running sum times scale plus offset counts the descendants so far
    block_offset="Floats",
    generators="Words",
    uniforms="Floats",  # one for each resampling
    log_likelihood="Floats",
    ess="Floats",
    drops_faults="int",
    keep_ancestors="int",
    ancestors="Ints",
    searched="int",
    walk_sd="Floats",
    walk_at_start_only="Ints",
    cooling="Floats",
    scale_kind="Ints",
    scale_row="Ints",
    scale_low="Floats",
    scale_high="Floats",
    scale_group="Ints",  # the first member of the same simplex
    turns="Floats",  # for each resampling, how far round to move the children in each block, if `turning`
    turning="int",
)

# Coupled units, as one thread sees them. A group is the units that are resampled together.
UnitsRecord = _record(
    "Units",
    count="int",
    group_size="int",
    plans="Ints",  # the address of each unit's record, as are the next two
    blocks="Ints",
    filters="Ints",
    senders="Ints",  # generated functions, in the order in which they are called
    sender_bounds="Ints",  # where those for each of SENDING begin
    reach="int",  # no link spans more units than this, counting round the ends
    wave="int",  # steps taken in one sweep over the units
    total="Row",  # a group's log weight so far
    common="int",  # the first so many searched parameters are shared by all units
    pull="float",
    walker_sums="Floats",  # weighted, for each group, block and common parameter
    shifts="Floats",  # for each group and common parameter
    whole="int",  # the block that stands for all the units' differential equations, if they are coupled
    solver="int",  # the kernel that takes that block, so that other models need not compile it
)
