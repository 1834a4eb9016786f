"""pandapower's JSON files. Only their tables and plain values are read."""

import json
from pathlib import Path
from typing import Any

import pandapower

from ilmgym.data.networks.pandapower_net import from_pandapower
from ilmgym.data.networks.parts import read_text
from ilmgym.errors import InputError, one_line
from ilmgym.physics.network import Network

_CONTAINERS = {"pandapowerNet": "pandapower.auxiliary", "DataFrame": "pandas.core.frame"}
_TABLE_KEYS = ("orient", "dtype", "is_multiindex", "is_multicolumn", "index_names", "column_names")


def read_pandapower_json(path: Path) -> Network:
    text = read_text(path)
    try:
        source = pandapower.from_json_string(_plain(text), convert=True)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg})") from None
    except Exception as error:  # pandapower meets a faulty file with any kind of exception
        cause = one_line(error)[:200]
        raise InputError(
            f"{path}: pandapower {pandapower.__version__} cannot read this as a net ({cause}); "
            "write it with pandapower.to_json"
        ) from error
    return from_pandapower(source, str(path)).replace(name=path.stem)


def _plain(text: str) -> str:
    """The JSON without other objects, for which pandapower would import the modules they name."""
    return json.dumps(json.loads(text, object_hook=_plain_object))


def _plain_object(found: dict[str, Any]) -> Any:
    if "_module" not in found:
        return found
    kind, content = found.get("_class"), found.get("_object")
    if kind not in _CONTAINERS:
        return content if isinstance(content, bool | int | float) else None
    kept = {key: found[key] for key in _TABLE_KEYS if key in found}
    content = _plain(content) if isinstance(content, str) else content
    return kept | {"_module": _CONTAINERS[kind], "_class": kind, "_object": content}
