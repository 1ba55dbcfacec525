"""Finding the passwords, tokens and signatures in URIs, and keeping them out of any text."""

import logging
import re
import traceback
from contextlib import suppress
from functools import cache
from typing import Any
from urllib.parse import quote, quote_plus, unquote, unquote_plus

MASK = "***"
SHORTEST_SOUGHT = 4  # a shorter secret, masked wherever it occurs, would garble every message

# urlsplit ends the user information at the first "/", "?" or "#", but pasted passwords hold them.
USER_INFO = re.compile(
    r"""(?ix)
    (?<![a-z0-9+.-])
    (?! (?: (?:hdfs|viewfs)://[\w.-]+ | [a-z0-9+.-]+://(?:localhost|\d+(?:\.\d+){3}) ) :\d+/ )
    (?P<scheme> [a-z0-9+.-]{2,} ://? )  # read as a path, a URI loses a slash
    (?P<info>
        [^\s/:?\#\[]* : (?: (?=\d+\b) \S* | (?!\d+\b) (?:(?!\s\S*://).)* )  # a port has no spaces
        | (?: (?<=http://) | (?<=https://) ) [^\s/?\#]+  # on the web, a lone name is a token
    ) @
    """
)
PAIR = re.compile(r"(?<![\w%.-])(?P<key>[\w%.-]+)=(?P<value>(?:(?![&;?][\w%.-]+=)\S)+)")
SECRET_KEY = re.compile(
    r"(?i)password|passwd|passphrase|secret|signature|(?:token|pwd|credentials?)$"
    r"|(?:api|access|account|private|shared|auth)[_-]?key"
)
SECRET_QUERY_KEY = re.compile(r"(?i)(?:^|[_-])(?:sig|sas|key|pass|pw|auth|authorization|jwt|code)$")


def holds_secret(uri: str) -> bool:
    """Whether a URI has a password, a token or a signature, before its host or in its query."""
    return redacted(uri) != uri


def redacted(text: str, *uris: str) -> str:
    """Mask the secrets of every URI in a text.

    The secrets of `uris` are masked even outside a URI, where a library's message may put them.
    """
    for secret in sorted({form for uri in uris for form in _secrets(uri)}, key=len, reverse=True):
        text = text.replace(secret, MASK)
    text = USER_INFO.sub(rf"\g<scheme>{MASK}@", text)
    return PAIR.sub(lambda pair: f"{pair['key']}={MASK}" if _is_secret(pair) else pair[0], text)


def redacted_values(value: Any) -> Any:
    """A copy of nested tables and lists in which every text is redacted."""
    if isinstance(value, dict):
        return {key: redacted_values(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(redacted_values, value))
    return redacted(value) if isinstance(value, str) else value


@cache
def hide_in_logs(uri: str) -> None:
    """From now on, mask a URI's secrets in the records of every logger, with their tracebacks."""
    if not holds_secret(uri):
        return
    make = logging.getLogRecordFactory()

    def masked(*arguments: Any, **options: Any) -> logging.LogRecord:
        record = make(*arguments, **options)
        with suppress(TypeError, ValueError):  # logging itself reports a faulty format
            text = record.getMessage()
            if record.exc_info and record.exc_info[1]:
                text += "\n" + "".join(traceback.format_exception(record.exc_info[1]))
            if (safe := redacted(text, uri)) != text:
                record.msg, record.args, record.exc_info = safe, (), None
        return record

    logging.setLogRecordFactory(masked)


def escaped(uri: str) -> str:
    """Percent-escape a URI's password, so that no library takes a part of it for the host."""
    if not (found := USER_INFO.match(uri)) or re.match(r"[^/?#@]*@[^?@]*\?\w+=", found["info"]):
        return uri  # in the second case, the last "@" belongs to the query
    return f"{found['scheme']}{quote(found['info'], safe='%:')}@{uri[found.end() :]}"


def _is_secret(pair: re.Match[str]) -> bool:
    key, value = unquote(pair["key"]), unquote_plus(pair["value"])
    in_query = pair.string.endswith(tuple("?&;#"), 0, pair.start())
    if SECRET_KEY.search(key) or (in_query and SECRET_QUERY_KEY.search(key)):
        return True
    if in_query:  # such as a proxy's address, or a whole connection string
        return holds_secret(value) or bool(re.match(r"[^\s/:]+:\S+@", value))
    return False


def _secrets(uri: str) -> set[str]:
    """Each secret of a URI, in every spelling that a library may give it."""
    found = [pair["value"] for pair in PAIR.finditer(uri) if _is_secret(pair)]
    for each in USER_INFO.finditer(uri):
        user, _, password = each["info"].partition(":")
        found.append(password or user)
    found += list(map(unquote, found))
    forms = {form for s in found for form in (s, repr(s)[1:-1], quote(s, safe=""), quote_plus(s))}
    return {form for form in forms if len(form) >= SHORTEST_SOUGHT}
