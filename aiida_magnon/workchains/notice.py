"""How the builder tells of a choice that it has made."""


class Notice(UserWarning):
    """Nothing is wrong. The command line prints it as a note."""
