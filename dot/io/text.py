"""Bytes as text."""

import io


def decoded(data: bytes, encoding: str | None = None) -> tuple[str, str]:
    """Return the text with plain line ends, and the name of its encoding.

    That is the given one; or else what a byte order mark says, UTF-8 or Windows-1252, in this order.
    """
    from bs4.dammit import UnicodeDammit

    if encoding is not None:
        text = data.decode(encoding)
    else:
        found = UnicodeDammit(data, user_encodings=["utf-8", "windows-1252", "latin-1"])
        text, encoding = found.unicode_markup or "", found.original_encoding or "utf-8"
    if "\0" in text:
        raise ValueError("it holds zero bytes, so it is no text, or UTF-16 without a mark. For that, give --encoding.")
    text = io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)
    return text.removeprefix("\ufeff").rstrip("\x1a"), encoding.upper()
