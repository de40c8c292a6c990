"""The one error that is the user's to mend. Any other exception is a fault of ours or of the machine."""


class InputError(ValueError):
    """A file, message or option cannot be used. The text says where, why and, if it can, what to do."""
