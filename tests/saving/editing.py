"""Changing a file of either version, as someone who can also mend its checksum would."""

import json

from linmod.base.file import ENVELOPE, checksum


def contents(document):
    """What the checksum covers."""
    if "model" in document:
        return document["model"]
    return {key: value for key, value in document.items() if key not in ENVELOPE}


def edit(path, change, *, reseal=True):
    document = json.loads(path.read_text())
    change(document)
    if reseal:
        document["sha256"] = checksum(contents(document))
    path.write_text(json.dumps(document))
