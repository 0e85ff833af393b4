"""The errors that users are meant to read."""


class InputError(Exception):
    """Unusable input. The message names the file, the cause and the remedy."""


class OtherContentError(InputError):
    """A sound file of a known kind that holds something else than was asked for."""


class FitError(Exception):
    """The fit could not go on although its input was accepted."""
