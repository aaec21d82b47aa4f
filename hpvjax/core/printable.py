"""Text from a user's file, made safe to show."""

import re

# Control characters but the tab and the line feed, and those that reverse the text after them.
_COMMANDS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: object) -> str:
    """With each character that a terminal would obey spelt out, as `\\x1b`."""
    return _COMMANDS.sub(lambda found: repr(found[0])[1:-1], str(text))
