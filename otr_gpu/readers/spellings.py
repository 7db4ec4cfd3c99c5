"""How people and programs write a charge, a spin and a unit."""

import re

_OF_ALL = r"(?:total|tot|net|molecular|molecule|mol|formal|overall|system|pubchemtotal)?"
# Keys are compared in lower case, without their punctuation.
KINDS = {
    "charge": rf"{_OF_ALL}(?:charge|chrg|chg)",
    "multiplicity": rf"{_OF_ALL}(?:spin)?mult(?:i|ip|iplicity)?|2s1",
    "unpaired": r"uhf|(?:n|num|numberof)?unpaired(?:electrons)?|2s",
    "spin": rf"{_OF_ALL}spin",
    "unit": r"(?:length|distance|coord(?:inate)?s?|geometry|pos(?:ition)?s?|xyz)?units?",
}
VAGUE = (
    (
        "charge",
        r"(?!.*(?:partial|nuclear|atom|count|model|type|method))\w*(?:charg|chrg)\w*|q(?:tot\w*)?",
    ),
    ("spin", r"\w*(?:multiplic|unpaired|magmom)\w*|spin\w*|[sm]|ms|sz|nopen|nalpha|nbeta"),
)
LENGTHS = {
    "bohr": r"bohrs?|au|a0|atomic(?:units?)?",
    "angstrom": "[a\xe5]|[a\xe5]ng(?:s|str(?:o|oe|\xf6)ms?)?",
}
ELECTRONS = r"(?:n|num|numberof)?(?:elec|electrons)|nel"
OTHER_LENGTHS = r"[np]m|(?i:(?:nano|pico)met\w*)"  # nM is a concentration
ENERGIES = r"ev|eh|ha|hartrees?|ry\w*|k(?:cal|j)\w*"
STATES = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet")

_KEYS = r"\w*(?:charge|chrg|mult|multiplicity|uhf|spin|units?)"
# A bare value ends where one of our keys starts, as in "hydroxide: charge=-1".
_BARE = rf"(?:(?!\b{_KEYS}\s*(?:=|:\s*[+-]?\d|:\s))(?:[^\s;|,]|,(?=\d)))+"
PAIR = re.compile(rf"""(?i)\b(2S\s?\+\s?1|\w+)["']?\s*[=:]\s*(?:"([^"]*)"|'([^']*)'|({_BARE}))""")
BOTH = re.compile(
    r"(?i)\bcharge(?:\s*[/,&]\s*|\s+and\s+|\s+)(?:spin\s+)?(mult\w*|spin)\)?\s*[=:]?\s*\(?"
    r"([+-]?\d+)[\s,/]+(\d+)"
)
_LINK = r"(?:\s*\(\w\))?(?:\s+(?:of|is))?[\s_=:(]*"
_WORD = r"(?i)(?<![a-z])(?:{})(?![a-z])"
PROSE = (
    ("charge", rf"(?i)(?<![a-z])(?:charge|chrg|chg)(?:{_LINK}[+-]?[1-9]\d*(?!\.\d*[1-9])|\s*=)"),
    ("charge", r"(?i)(?<!\w)(?:[+-][1-9]|[1-9][+-])\s+charge"),
    ("charge", _WORD.format(r"(?:mono|di|tri)?(?:an|cat)ion(?:ic)?|charged")),
    # A formula with its sign: OH-, [Fe(H2O)6]2+, H4N(1+).
    ("charge", r"(?<![^\s=(])\[?(?:[A-Z][a-z]?\d*|[()\]]\d*){1,40}\^?\d?[+-]\d?\)?(?![^\s,;|])"),
    ("spin", rf"(?i)(?<![a-z])mult(?:iplicity)?(?:{_LINK}(?:[2-9]|1\d)|\s*=)"),
    ("spin", rf"(?i)(?<![a-z])(?:spin|uhf){_LINK}[+-]?[1-9](?![\d-])|\b[2-9]\s+unpaired"),
    ("spin", _WORD.format("|".join((*STATES[2:], r"high[-_ ]?spin")))),
    # After a number or a slash, it is the unit of something else.
    ("unit", r"(?i)(?<![a-z/\d])(?<!\d )bohrs?(?![a-z])"),
    ("unit", r"(?i)\b(?:coord|geom|position)\w*\W+(?:in\s+)?(?:a\.?u\b|atomic units)"),
)
