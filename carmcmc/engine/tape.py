"""Turns a model's scalar formulas into the straight-line code that the kernels run."""

from collections.abc import Sequence
from typing import NamedTuple

from carmcmc.model.expression import Expression


class Tape(NamedTuple):
    """Step i applies ``operations[i]`` to earlier results, and its own result is register i.

    For an input `right` is its index, and for a step with numbers, where they start in `constants`.
    """

    operations: list[str]
    left: list[int]
    right: list[int]
    outputs: list[int]
    constants: list[float]


def record(outputs: Sequence[Expression]) -> Tape:
    """The code for all `outputs`, with what they share computed once."""
    tape = Tape([], [], [], [], [])
    registers: dict[tuple[object, ...], int] = {}

    def visit(node: Expression) -> int:
        operands = [visit(operand) for operand in node.operands]
        key = (node.operation, *operands, node.numbers)
        if key not in registers:
            left, right = [*operands, 0, 0][:2]
            if node.operation in ("parameter", "coefficient"):
                right = int(node.numbers[0])
            elif node.numbers:
                right = len(tape.constants)
                tape.constants.extend(node.numbers)
            registers[key] = len(tape.operations)
            tape.operations.append(node.operation)
            tape.left.append(left)
            tape.right.append(right)
        return registers[key]

    tape.outputs.extend(visit(output) for output in outputs)
    return tape
