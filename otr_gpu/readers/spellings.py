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
ELECTRONS = r"(?:n|num|numberof)?(?:elec|electrons)|nel"
VAGUE = {
    "charge": r"(?!.*(?:partial|nuclear|atom|count|model|type|method))\w*(?:charg|chrg)\w*"
    rf"|q(?:tot\w*)?|{ELECTRONS}",
    "spin": r"\w*(?:multiplic|unpaired|magmom)\w*|spin\w*|[sm]|ms|sz|nopen|nalpha|nbeta",
}
LENGTHS = {
    "bohr": r"bohrs?|au|a0|atomic(?:units?)?",
    "angstrom": "[a\xe5]|[a\xe5]ng(?:s|str(?:o|oe|\xf6)ms?)?",
}
# Every quantity has an atomic unit, and this key does not say whose it is.
ANY_UNIT = r"(?i)units?=(?:a\W*u\W*|atomic.*)"
OTHER_LENGTHS = r"[np]m|(?i:(?:nano|pico)met\w*)"  # nM is a concentration
ENERGIES = r"ev|eh|ha|hartrees?|ry\w*|k(?:cal|j)\w*"
STATES = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet", "octet")

_KEYS = r"\w*(?:charge|chrg|mult|multiplicity|uhf|spin|units?)"
# A bare value ends where one of our keys starts, as in "hydroxide: charge=-1".
_BARE = rf"(?:(?!\b{_KEYS}\s*(?:=|:\s*[+-]?\d|:\s))(?:[^\s;|,]|,(?=\d)))+"
PAIR = re.compile(
    rf"""(?i)(?<![\w-])(2S\s?\+\s?1|[\w-]+)["']?\s*[=:]\s*(?:"([^"]*)"|'([^']*)'|({_BARE}))"""
)
BOTH = re.compile(
    r"(?i)\bcharge(?:\s*[/,&]\s*|\s+and\s+|\s+)(?:spin\s+)?(mult\w*|spin)\)?\s*[=:]?\s*\(?"
    r"([+-]?\d+)[\s,/]+(\d+)"
)
# Any word that is not the first of a key, as in "net charge".
WORD = re.compile(rf"(?i)\b(?!(?:{_OF_ALL}|spin)\b(?<=\w))[^\W\d_]")
_ANY_OF = r"(?<![A-Za-z])(?i:{})(?![A-Za-z])"
# Words that are never read, but reported, unless the default value follows them.
PROSE = {
    "charge": _ANY_OF.format(r"(?:charged?|chrg|chg)(?! 0\b)|(?:mono|di|tri)?(?:an|cat)ion(?:ic)?")
    # A formula with its sign: OH-, [Fe(H2O)6]2+, H4N(1+).
    + r"|(?<![^\s=(])\[?(?:[A-Z][a-z]?\d*|[()\]]\d*){1,40}\^?\d?[+-]\d?\)?(?![^\s,;|])",
    "spin": _ANY_OF.format(
        r"mult(?:iplicity)?(?! 1\b)|spin|unpaired|uhf [1-9](?![\d-])|" + "|".join(STATES)
    ),
    "unit": _ANY_OF.format(
        r"(?<!/)bohrs?|(?:coord|geom|pos)\w*\W+(?:in\s+)?(?:a\.?u|atomic|[np]m)"
    ),
}
