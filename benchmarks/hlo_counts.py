"""Counts what a GPU would do, from the text of a program that XLA has compiled for it."""

import math
import re
from typing import NamedTuple

import numpy as np

# These only name or regroup buffers.
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
ARITHMETIC = {
    "add",
    "subtract",
    "multiply",
    "divide",
    "sqrt",
    "rsqrt",
    "sine",
    "cosine",
    "exponential",
}
LINE = re.compile(r"\s*(?:ROOT )?(%\S+) = (\(.*?\)|\S+) ([a-z][a-z-]*)\((.*?)\)(?:, (.*))?$")
ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")


# A static loop over the steps is given this count, by which it is known.
STEPS = 997


class Counts(NamedTuple):
    launches: float = 0
    passes: float = 0  # These are the launches that write a number for each trajectory.
    bytes: float = 0
    waits: float = 0
    operations: float = 0  # These are the elementwise ones on floats.


class Instruction(NamedTuple):
    kind: str
    written: list[tuple[int, int]]  # The entries and the bytes of each array.
    read: list[tuple[int, int]]
    attributes: str
    is_float: bool

    def called(self, *keys):
        """The names of the computations under these attributes."""
        found = re.findall(rf"\b(?:{'|'.join(keys)})=(\{{.*?\}}|%[\w.-]+)", self.attributes)
        return re.findall(r"%[\w.-]+", " ".join(found))


def arrays(shape):
    found = [
        (math.prod(int(n) for n in axes.split(",") if n), int(bits or 8) // 8)
        for bits, axes in ARRAY.findall(shape)
    ]
    return [(size, size * width) for size, width in found]


def computations(text):
    """Each computation's instructions, by its name. The program begins at "ENTRY"."""
    found, shapes = {}, {}
    for line in text.splitlines():
        if line.endswith("{") and line.startswith(("%", "ENTRY")):
            current = found[line.split()[0]] = []
        elif match := LINE.match(line):
            name, shape, kind, operands, attributes = match.groups()
            shapes[name] = arrays(shape)
            read = [each for x in set(re.findall(r"%[\w.-]+", operands)) for each in shapes[x]]
            current.append(
                Instruction(kind, shapes[name], read, attributes or "", shape[0] in "fc")
            )
    return found


def counted(text, lanes):
    """Return the `Counts` of a run apart from its steps, and those of one step.

    A step is a trip of a loop whose count XLA does not know, and which holds no other such loop;
    or one whose count is `STEPS`.
    Any other loop of unknown count makes one trip, and a branch takes its costliest side. The host
    waits for each such count or branch. A kernel reads and writes the whole of each of its arrays.
    """
    program, wait = computations(text), np.array([Counts(waits=1), Counts()])

    def of_all(names):
        return sum((of(each) for name in names for each in program[name]), np.zeros((2, 5)))

    def of(instruction):
        kind, written, read, attributes, _ = instruction
        if kind in FREE:
            return 0
        if kind == "call":
            return of_all(instruction.called("to_apply"))
        if kind == "conditional":
            sides = instruction.called(
                "branch_computations", "true_computation", "false_computation"
            )
            return wait + max((of_all([side]) for side in sides), key=lambda x: tuple(x[::-1, 0]))
        if kind == "while":
            body, test = (of_all(instruction.called(key)) for key in ("body", "condition"))
            if trips := re.search(r'known_trip_count":\{"n":"(\d+)"', attributes):
                return body[::-1] if int(trips[1]) == STEPS else int(trips[1]) * body
            trip = body + test + wait
            return test + wait + (trip if trip[1].any() else trip[::-1])
        is_pass = any(size >= lanes for size, _ in written)
        inside = (each for name in instruction.called("calls") for each in program[name])
        operations = sum(x.written[0][0] for x in inside if x.is_float and x.kind in ARITHMETIC)
        moved = sum(size for _, size in written + read)
        return np.array([Counts(1, is_pass, moved, 0, operations), Counts()])

    return tuple(Counts(*row) for row in of_all(["ENTRY"]).tolist())
