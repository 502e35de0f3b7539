"""The largest inputs that are accepted. Each is checked before its memory is asked for."""

from qg_likelihood.errors import InputError

LAGS = 2048
#: Distinct modes of a periodic field.
MODES = 2**22
#: Pixels in one sightline.
PIXELS = 2**20
#: Wavenumbers that the integral for one sightline is summed over.
WAVES = 2**24
REALISATIONS = 2**32
#: Numbers in any one array: modes × lags, realisations × lags, a field read from a file.
VALUES = 2**28
#: Bytes in a file, after unpacking.
FILE_BYTES = 2**31
#: Lines in a text table, bytes in one of them, and cells. Each is a Python object first.
TEXT_LINES = 2**23
TEXT_LINE_BYTES = 2**25
TEXT_CELLS = 2**27
#: Bytes in a YAML file, whose parser needs far more memory than the text.
YAML_BYTES = 2**27


def check(count: int, limit: int, what: str, remedy: str) -> None:
    """Refuse a `count` of `what` that is over the limit."""
    if count > limit:
        raise InputError(f"{what}: {count:,} is over the limit of {limit:,}. {remedy}")
