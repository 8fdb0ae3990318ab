"""Show each line "name: meaning" of a docstring as an item of a list, in the manual's site."""

import re
from typing import Any

import griffe

_NAMED = re.compile(r"^((?:\w+(?:\([\w, ]*\))?(?:, )?)+): ", re.MULTILINE)


class ListedArguments(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **others: Any) -> None:
        if obj.docstring is not None:
            listed = _NAMED.sub(r"\n- **\1**: ", obj.docstring.value)
            obj.docstring.value = re.sub(r"\n{3,}", "\n\n", listed)
