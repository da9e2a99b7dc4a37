"""The exceptions and the warning that gpuinar raises."""


class GpuinarError(ValueError):
    """Base of every error that a user can mend. The message names the cause and the remedy."""


class DataError(GpuinarError):
    """The counts, or the file that holds them, cannot be used as they are."""


class OptionError(GpuinarError):
    """An option is impossible, alone or for this series."""


class GpuinarWarning(UserWarning):
    """The call succeeded, but its answer may mislead."""
