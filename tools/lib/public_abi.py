"""Cuts abidw's description of a library, on standard input, down to what programs depend on.

abidw's own filter goes by the base names of files, which private headers share with public ones.
Here a struct keeps its members only if a public header defines it. Source files are merged too,
so that moving a function changes nothing.
"""

import re
import sys
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

TYPE_REFERENCES = ("type-id", "naming-typedef-id")


def defined_names(include_folder: Path) -> set[str]:
    text = "".join(header.read_text() for header in include_folder.rglob("*.h"))
    return {*re.findall(r"(?:struct|union) (\w+) \{", text), *re.findall(r"\} (\w+);", text)}


def make_opaque(record: Element) -> None:
    del record[:]
    record.text = None
    record.attrib.pop("size-in-bits", None)
    record.set("is-declaration-only", "yes")


def reachable_types(exports: list[Element], definitions: dict[str, Element],
                    public: set[str]) -> list[Element]:
    found: dict[str, Element] = {}
    pending = list(exports)
    while pending:
        for part in pending.pop().iter():
            for reference in filter(None, map(part.get, TYPE_REFERENCES)):
                if reference in found or reference not in definitions:
                    continue
                definition = found[reference] = definitions[reference]
                name = definition.get("name", "")
                if (definition.tag in ("class-decl", "union-decl") and name not in public
                        and not name.startswith("__anonymous")):
                    make_opaque(definition)
                pending.append(definition)
    return list(found.values())


def main() -> None:
    tree = ElementTree.parse(sys.stdin)
    corpus = tree.getroot()
    units = corpus.findall("abi-instr")
    declarations = [declaration for unit in units for declaration in unit]
    exports = {d.attrib["elf-symbol-id"]: d for d in declarations if "elf-symbol-id" in d.attrib}
    # The ABI layer's variables have private types. Their symbols and sizes are still recorded.
    exports = {symbol: d for symbol, d in exports.items() if not symbol.startswith("sfiber_abi_")}
    if not exports:
        sys.exit("The library has no debug information, so its types cannot be described.")
    definitions = {d.attrib["id"]: d for d in declarations if "id" in d.attrib}
    types = reachable_types(list(exports.values()), definitions, defined_names(Path(sys.argv[1])))

    for unit in units:
        corpus.remove(unit)
    merged = ElementTree.SubElement(corpus, "abi-instr", units[0].attrib | {"path": "sfiber.h"})
    merged.extend(sorted(types, key=lambda t: (t.tag, t.get("name", ""), t.attrib["id"])))
    merged.extend(exports[symbol] for symbol in sorted(exports))
    ElementTree.indent(tree)
    # libabigail recognises its format by the first characters, single quotes included.
    print(ElementTree.tostring(corpus, encoding="unicode").replace('"', "'").replace(" />", "/>"))


if __name__ == "__main__":
    main()
