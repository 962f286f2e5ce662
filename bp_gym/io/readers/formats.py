"""The format of a text, by the markers in its start. A known format that is not read raises an error with its name."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from bp_gym.errors import BpGymError

SAMPLE_CHARACTERS = 4000
CONTACTS_FIX = "Write the pairs that met as rows of source and target, and give that to load_network."
TRACKS_FIX = "Keep one row for each node, as positions for load_network, or convert it to BonnMotion's movements."
# In the order in which they are tried.
_FORMAT_PATTERNS = {
    "K7": r"(?m)\A(.*\n){0,20}?\W*\{.*\n(?i:(.*\n){0,9}?(?=.*\bpdr\b)(?=.*\bsrc\b)(?=.*\bdst\b)(?=.*date)[^{}\n]*$)",
    "SUMO": r"<fcd-export",
    "ns-2": r"(?m)^[^#\n]*\$node_\(",
    "JSON": r'\A((//|#).*\n\s*)*+(\{|\[\s*[\[{"\d\]])',
    "Cooja": r"<simconf[\s>]",
    "GPX": r"<gpx[\s>]",
    "XML": r"\A<(\?xml|!|\w*:?graphml|\w+[^>]*>\s*<)",
    "two-mode Pajek": r"(?mi)^[ \t]*\*vertices[ \t;,]+\d+[ \t;,]+[1-9]",
    "Pajek": r"(?mi)^[ \t]*\*vertices[ \t;,]+\d",
    "SNDlib": r"(?m)\A\?SNDlib|^(NODES|DEMANDS)\s*\([\s,;]*$",
    "REPETITA": r"(?mi)^(NODES|DEMANDS)[ \t,;]+\d+[\s,;]+label\b",
    "DOT": r'(?mi)^\s*(strict\s+)?(di)?graph(\s+("[^"]*"|[\w.]+))?\s*\{',
    "GML": r'(?mi)^[^\n#"]{0,200}?\bgraph\s*\[',
    "OLSR": r"(?mi)^Table: *(Topology|Links|Neighbou?rs)\b|^Dest\. IP\W+Last hop IP",
    "ONE": r"(?mi)^\W*[\d.,]+[\s,;]+CONN[\s,;]+[^\s,;]+[\s,;]+[^\s,;]+[\s,;]+(up|down)\b",
}
_UNSUPPORTED_FORMATS = {
    "Cooja": ("a Cooja simulation (.csc)", "Write each mote's id, x and y as a table, and give radio_range=."),
    "GPX": ("a GPS track (GPX)", TRACKS_FIX),
    "two-mode Pajek": (
        "a two-mode Pajek network, of two kinds of things",
        "Project it onto the radios, and save that.",
    ),
    "DOT": ("a Graphviz DOT graph", "Convert it with gv2gml, or give the graph of networkx.nx_pydot.read_dot."),
    "OLSR": ("the text dump of OLSR", "Export NetJSON instead, with its netjson plugin."),
    "ONE": ("a log of contacts, from the ONE simulator", CONTACTS_FIX),
}


def detect_format(text: str) -> str | None:
    """Return the name of the format, or None for a plain table, which has no marker."""
    long_first_line = re.match(r"\W{0,99}\{.{200}(.+)\n", text)  # that of K7 may list every node
    if long_first_line:
        text = text[: long_first_line.start(1)] + text[long_first_line.end(1) :][:SAMPLE_CHARACTERS]
    sample = text[: 4 * SAMPLE_CHARACTERS].lstrip()[:SAMPLE_CHARACTERS]
    file_format = next((name for name, pattern in _FORMAT_PATTERNS.items() if re.search(pattern, sample)), None)
    if file_format in _UNSUPPORTED_FORMATS:
        description, fix = _UNSUPPORTED_FORMATS[file_format]
        raise BpGymError(f"This is {description}, which is not read. {fix}")
    return file_format


def remove_code_fence(text: str) -> str:
    """Blank the lines of a Markdown code fence, keeping the line numbers."""
    if "```" not in text and "~~~" not in text:
        return text
    return re.sub(r"(?m)^[ \t]*(```|~~~)[`~]*[ \t]*\w*[ \t]*$", "", text)


@contextmanager
def reject_malformed(noun: str) -> Iterator[None]:
    """Convert an error from a value of the wrong type, such as a list in place of an id, to `BpGymError`."""
    try:
        yield
    except BpGymError:
        raise
    except (LookupError, TypeError, AttributeError, ValueError, OverflowError, RuntimeError) as error:
        raise BpGymError(
            f"Cannot read the {noun}: a field is missing, or has an unexpected type or length. docs/networks.md lists "
            "the formats."
        ) from error
