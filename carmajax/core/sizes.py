"""The lengths at which a series is treated differently."""

# Beyond this many rows a series is long: its cost for each row matters more than what is paid
# once, such as a further program to compile, and its derivatives are too large to hold together.
LONG = 2**13
# Up to this many rows the full filter is as quick as solving for its steady state, and it
# compiles sooner.
SHORT = 512
CAPACITIES = (SHORT, 4096)


def padded_length(rows: int) -> int:
    """The next standard length, so that series of similar length share compiled code."""
    if rows <= 256:
        return 256
    grain = 2 ** ((rows - 1).bit_length() - (2 if rows <= 2048 else 4))
    return -(-rows // grain) * grain


def tight_length(rows: int) -> int:
    """Return a length for a batch, whose members go through all their padding."""
    return -(-rows // 64) * 64 if rows <= 256 else padded_length(rows)


def capacity(rows: int) -> int:
    """Return a length for filters that skip their padding: two serve all series that are short."""
    return next((length for length in CAPACITIES if rows <= length), padded_length(rows))
