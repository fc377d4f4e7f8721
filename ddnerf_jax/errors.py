"""The error for mistakes that a user can put right."""


class UserError(Exception):
    """Bad input. The message names the file or key and the remedy.

    The command line prints it without a traceback.
    """
