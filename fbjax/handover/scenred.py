"""SCENRED2's layout of a tree: keywords, then a line a node, with its absolute probability."""

import re

import numpy as np

from fbjax.basics.files import PathLike, replacing
from fbjax.reading.tables.text import Text
from fbjax.trees.roots import warn_of_unused_start
from fbjax.trees.tree import Tree, absolute_probs, checked_tree


def save_scenred(tree: Tree, path: PathLike) -> None:
    """Write a tree in SCENRED2's layout, which `read_nodes` reads back. It holds no names."""
    warn_of_unused_start(tree)
    tree = checked_tree(tree)
    parent, _, value = tree.to_nodes()
    probs = np.concatenate([[1], *absolute_probs(tree)]).tolist()
    titles = " ".join(f"RAND-{d + 1}" for d in range(tree.dim))
    sizes = [f"NODES {len(parent)}", f"RANDOM {tree.dim}"]
    lines = ["TYPE TREE", *sizes, "DATA", f"* PRED PROB {titles}"]
    nodes = zip((parent.clip(0) + 1).tolist(), probs, value.tolist(), strict=True)
    lines += [" ".join(map(repr, [above, prob, *values])) for above, prob, values in nodes]
    with replacing(path) as temporary:
        temporary.write_text("\n".join([*lines, "END", ""]), encoding="ascii")


def scenred_nodes(text: Text) -> Text | None:
    """Keep only the nodes' lines, checked against the keywords. Another layout gives None."""
    top = text.data[:10_000].decode(errors="ignore")
    head = [" ".join(line.split()) for line in top.upper().split("\n")]
    kind = next((line.removeprefix("TYPE ") for line in head if line.startswith("TYPE ")), None)
    if kind is None or "DATA" not in head:
        return None
    if kind != "TREE":
        raise ValueError(f"{text.name} is of SCENRED2's TYPE {kind}. Only TYPE TREE can be read.")
    stated = dict(re.findall(r"^(NODES|RANDOM) (\d+)$", "\n".join(head), re.MULTILINE))
    lines = [line.strip() for line in text.data.decode().split("\n")]
    end = next((i for i, line in enumerate(lines) if line.upper() == "END"), None)
    if end is None:
        raise ValueError(f"{text.name} has no line END, so it may be cut off. If not, add one.")
    data = range(head.index("DATA") + 1, end)
    nodes = [line if i in data and not line.startswith("*") else "" for i, line in enumerate(lines)]
    widths = [len(line.split()) - 2 for line in nodes if line]
    found = {"NODES": {len(widths)}, "RANDOM": set(widths)}
    if any(found[word] != {int(stated.get(word, -1))} for word in found):
        raise ValueError(
            f"{text.name} states NODES {stated.get('NODES')} and RANDOM {stated.get('RANDOM')}, "
            f"but has {len(widths)} lines of {min(widths, default=0)} to {max(widths, default=0)} "
            "values. It is cut off or damaged."
        )
    return text._replace(data="\n".join(nodes).encode(), delimiter=" ")
