"""Writes api.md from the docstrings of the public names: ``python docs/build_api.py``."""

import inspect
from pathlib import Path
from typing import Any

import snpf_dynamax as sd

_INTERNAL = {"bind", "without_values", "with_default_dim", "replace", "wall_thickness", "chosen"}
_FROM_TFP = {"cross_entropy", "kl_divergence"}
# These are handed out by other calls, or are protocols, so their constructors are not public.
_NOT_BUILT = {"Stream", "LearningStream", "DecoderStream", "OfflineFit", "System"}


def _signature(function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def _markdown(docstring: str) -> str:
    return inspect.cleandoc(docstring).replace(":class:", "").replace("``", "`")


def _entry(heading: str, docstring: str) -> str:
    summary, _, rest = _markdown(docstring).partition("\n\n")
    return f"{heading}\n\n{summary}\n" + (f"\n```text\n{rest}\n```\n" if rest else "")


def _members(kind: type) -> dict[str, Any]:
    """The documented methods, less those that a public base class already shows."""
    found: dict[str, Any] = {}
    public = [base for base in kind.__mro__[1:] if base.__name__ in sd.__all__]
    for base in kind.__mro__:
        if base.__module__.startswith("snpf_dynamax"):
            found = vars(base) | found
    return {
        name: member
        for name, member in sorted(found.items())
        if (inspect.isfunction(member) or isinstance(member, property | classmethod))
        and member.__doc__
        and name[0] != "_"
        and not any(hasattr(base, name) for base in public)
        and name not in _INTERNAL | _FROM_TFP
    }


def _describe(name: str, value: Any) -> list[str]:
    if inspect.ismodule(value):
        parts = [_entry(f"## {name}", value.__doc__)]
        return parts + [
            x for item in value.__all__ for x in _describe(f"{name}.{item}", getattr(value, item))
        ]
    is_record = hasattr(value, "_fields") and name != "Parameter"
    call = "" if is_record or name in _NOT_BUILT else f"\n\n`{name}{_signature(value)}`"
    parts = [_entry(f"## {name}{call}", value.__doc__)]
    if inspect.isclass(value):
        for label, member in _members(value).items():
            call = "" if isinstance(member, property) else _signature(getattr(value, label))
            parts.append(
                _entry(
                    f"### {name}.{label}" + (f"\n\n`{label}{call}`" if call else ""), member.__doc__
                )
            )
    return parts


def render() -> str:
    """The whole page."""
    parts = [
        "# API reference\n\nBuilt from the docstrings by `docs/build_api.py`. "
        "Every name is in `snpf_dynamax`.\nWhat this page lists keeps working in later releases. "
        "Anything else, deeper import paths included, is private.\n"
    ]
    return "\n".join(
        parts + [x for name in sorted(sd.__all__) for x in _describe(name, getattr(sd, name))]
    )


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(render())
