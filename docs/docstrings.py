"""Lay out the docstrings' sections for the API pages.

mkdocstrings' own reader of NumPy's style shows the first of a set of choices as the default, and
repeats a description for each parameter that shares it.
"""

import inspect
import re
import textwrap

import griffe

import linmod

_TITLES = "Parameters", "Attributes", "Returns", "See Also", "Examples"


class Sections(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring is not None:
            # See Also gives the short names of the same class's members, or the same package's.
            owner = obj.parent.name if obj.parent and obj.parent.is_class else obj.path
            owner = owner.removeprefix("linmod.").partition(".")[0]
            obj.docstring.value = _markdown(obj.docstring.value, owner)


def _markdown(docstring, owner):
    head, *rest = re.split(rf"^({'|'.join(_TITLES)})\n-+\n", docstring, flags=re.MULTILINE)
    blocks = [head]
    for title, text in zip(rest[::2], rest[1::2], strict=True):
        if title == "Examples":
            text = re.sub(r"^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", text, flags=re.MULTILINE)
            text = text.replace("<BLANKLINE>", "")
        else:
            entries = re.split(r"\n(?=\S)", text.strip())
            text = "\n\n".join(_item(title, entry, owner) for entry in entries)
        blocks += [f"**{title}**", text]
    return "\n\n".join(blocks)


def _item(section, entry, owner):
    """An entry is a line of names, perhaps with a type after a colon, and then indented text."""
    line, _, beneath = entry.partition("\n")
    names, _, kind = line.partition(" : ")
    text = textwrap.dedent(beneath).strip()
    if section == "See Also":
        label = ", ".join(_link(name, owner) for name in names.split(", "))
        text = f"{kind} {text}".strip()
    elif section == "Returns":
        label = _link(line, owner)
    else:
        label = f"**`{names}`**" + (f" ({kind})" if kind else "")
    return "- " + textwrap.indent(f"{label}: {text}" if text else label, "    ").lstrip()


def _link(name, owner):
    """A link to a member of the same class, or to a public name. Any other name stays plain."""
    for full in (f"{owner}.{name}", name.removeprefix("linmod."), f"RegressionResults.{name}"):
        if path := _PATHS.get(full):
            return f'<autoref identifier="{path}" optional><code>{name}</code></autoref>'
    return f"`{name}`"


def _paths(module):
    """Each public name and member, with the path under which the site describes it."""
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{inner}", path) for inner, path in _paths(value))
            continue
        yield name, (path := f"{value.__module__}.{value.__qualname__}")
        for member in dir(value) if inspect.isclass(value) else ():
            yield f"{name}.{member}", f"{path}.{member}"


_PATHS = dict(_paths(linmod.diagnostics)) | dict(_paths(linmod))
