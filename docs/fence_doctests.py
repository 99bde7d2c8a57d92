"""Shows the example at the end of a docstring as code on the API page."""

from typing import Any

import griffe


class FenceDoctests(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            text, prompt, example = obj.docstring.value.partition("\n>>> ")
            obj.docstring.value = f"{text}\n```pycon{prompt}{example}\n```" if prompt else text
