# SPDX-License-Identifier: GPL-2.0
"""usage: stack_depth.py LIMIT MODULE.ko...

Fails if a chain of direct calls within the modules takes more than LIMIT bytes of stack, and prints
those chains. An indirect call starts a new chain, as the deep ones follow a check for room."""

import re
import subprocess
import sys
from dataclasses import dataclass, field

# A return address, or a saved register.
WORD = 8
SECTION = re.compile(r"Disassembly of section (.+):")
START = re.compile(r"([0-9a-f]+) <(.+)>:")
FRAME = re.compile(r"\tsub +\$0x([0-9a-f]+),%r(sp|11)$")
# Not those into the middle of a function, which is also how a call looks before its relocation.
CALL = re.compile(r"\t(call|jmp) +[0-9a-f]+ <([^+>]+)>")
RELOCATION = re.compile(r"R_X86_64_PLT32\s+(\S+?)([-+]0x[0-9a-f]+)$")
# A relocation counts from behind its own bytes.
RELOCATION_SIZE = 4

# A symbol or a section, and an offset from it.
Place = tuple[str, int]


@dataclass(eq=False)
class Function:
    name: str
    frame: int = WORD
    calls: list[Place] = field(default_factory=list)
    callees: list["Function"] = field(default_factory=list)

    def drops(self) -> bool:
        """Such calls within each other would go on to free the modules' state, which a caller shares."""
        return "drop_in_place" in self.name


def read_module(path: str) -> dict[Place, Function]:
    listing = subprocess.check_output(["objdump", "-dr", "--no-show-raw-insn", path], text=True)
    functions = {}
    section = ""
    function = Function("")
    is_prologue = False
    for line in listing.splitlines():
        if found := SECTION.fullmatch(line):
            section = found[1]
        elif found := START.fullmatch(line):
            function = functions[found[2], 0] = functions[section, int(found[1], 16)] = Function(found[2])
            is_prologue = True
        elif found := CALL.search(line):
            function.calls.append((found[2], 0))
        elif found := RELOCATION.search(line):
            function.calls.append((found[1], int(found[2], 16) + RELOCATION_SIZE))
        elif is_prologue and "\tpush " in line:
            function.frame += WORD
        elif is_prologue and (found := FRAME.search(line)):
            function.frame += int(found[1], 16)
            is_prologue = False
    return functions


def link(modules: list[dict[Place, Function]]) -> list[Function]:
    symbols = {(it.name, 0): it for module in modules for it in module.values()}
    functions = []
    for module in modules:
        for function in dict.fromkeys(module.values()):
            callees = (module.get(place) or symbols.get(place) for place in function.calls)
            function.callees = [it for it in callees if it and not (function.drops() and it.drops())]
            functions.append(function)
    return functions


def depth(chain: list[Function]) -> int:
    return sum(function.frame for function in chain)


def deepest(function: Function, chains: dict[Function, list[Function]]) -> list[Function]:
    if function not in chains:
        # A recursion counts once.
        chains[function] = []
        below = (deepest(callee, chains) for callee in function.callees)
        chains[function] = [function, *max(below, key=depth, default=[])]
    return chains[function]


def main(limit: str, *paths: str) -> None:
    known: dict[Function, list[Function]] = {}
    functions = link([read_module(path) for path in paths])
    chains = sorted((deepest(it, known) for it in functions), key=depth, reverse=True)
    shown: set[str] = set()
    for chain in chains:
        if depth(chain) > int(limit) and chain[0].name not in shown:
            shown.update(function.name for function in chain)
            print(f"{depth(chain)} bytes:", *(f"{it.frame:8} {it.name}" for it in chain), sep="\n")
    print(f"The deepest of {len(chains)} chains takes {depth(chains[0])} bytes.")
    sys.exit(bool(shown))


main(*sys.argv[1:])
