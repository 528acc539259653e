"""A CasADi function as LLVM text, with a vector in place of each number."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca

from procdoe.models.symbolic.graph import Instruction, instructions
from procdoe.models.symbolic.machine.host import Host, Unsupported
from procdoe.models.symbolic.machine.runtime import pointer, shared_routine, vector_type

NAME = "<name>"  # Stands for the routine's name, so that equal routines have equal text.
# LLVM's time grows faster than the length of a function, so long ones are cut into parts.
_PART = 250
_LARGEST = 1_000_000
_OPERANDS = 2  # The first slots of the work space pass operands to the C library.

_TRUTH = "$r = select $B $r.c, $V $1, $V $0"
_BOTH = "$r.a = fcmp une $V $a, $0; $r.b = fcmp une $V $b, $0"
_EXTREME = (  # As in C, NaN counts as missing.
    "$r.a = fcmp {} $V $a, $b; $r.b = fcmp uno $V $b, $b; $r.c = or $B $r.a, $r.b; "
    "$r = select $B $r.c, $V $a, $V $b"
)
_INLINE = {
    ca.OP_ASSIGN: "$r = bitcast $V $a to $V",
    ca.OP_LIFT: "$r = bitcast $V $a to $V",
    ca.OP_ADD: "$r = fadd $V $a, $b",
    ca.OP_SUB: "$r = fsub $V $a, $b",
    ca.OP_MUL: "$r = fmul $V $a, $b",
    ca.OP_DIV: "$r = fdiv $V $a, $b",
    ca.OP_NEG: "$r = fneg $V $a",
    ca.OP_SQ: "$r = fmul $V $a, $a",
    ca.OP_TWICE: "$r = fadd $V $a, $a",
    ca.OP_INV: "$r = fdiv $V $1, $a",
    ca.OP_SQRT: "$r = call $V @llvm.sqrt$S($V $a)",
    ca.OP_FABS: "$r = call $V @llvm.fabs$S($V $a)",
    ca.OP_COPYSIGN: "$r = call $V @llvm.copysign$S($V $a, $V $b)",
    ca.OP_LT: f"$r.c = fcmp olt $V $a, $b; {_TRUTH}",
    ca.OP_LE: f"$r.c = fcmp ole $V $a, $b; {_TRUTH}",
    ca.OP_EQ: f"$r.c = fcmp oeq $V $a, $b; {_TRUTH}",
    ca.OP_NE: f"$r.c = fcmp une $V $a, $b; {_TRUTH}",
    ca.OP_NOT: f"$r.c = fcmp oeq $V $a, $0; {_TRUTH}",
    ca.OP_AND: f"{_BOTH}; $r.c = and $B $r.a, $r.b; {_TRUTH}",
    ca.OP_OR: f"{_BOTH}; $r.c = or $B $r.a, $r.b; {_TRUTH}",
    ca.OP_IF_ELSE_ZERO: "$r.c = fcmp une $V $a, $0; $r = select $B $r.c, $V $b, $V $0",
    ca.OP_SIGN: "$r.c = fcmp one $V $a, $0; $r.s = call $V @llvm.copysign$S($V $1, $V $a); "
    "$r = select $B $r.c, $V $r.s, $V $a",
    ca.OP_FMIN: _EXTREME.format("olt"),
    ca.OP_FMAX: _EXTREME.format("ogt"),
}
_ROUNDING = {
    ca.OP_FLOOR: "$r = call $V @llvm.floor$S($V $a)",
    ca.OP_CEIL: "$r = call $V @llvm.ceil$S($V $a)",
}
_CIRCULAR = [
    f"{a}{name}{h}" for name in ("sin", "cos", "tan") for a in ("", "a") for h in ("", "h")
]
_OTHERS = ["exp", "expm1", "log", "log1p", "pow", "erf", "atan2", "hypot", "fmod", "remainder"]
_IN_C = {
    getattr(ca, f"OP_{name.upper()}"): name for name in (*_CIRCULAR, *_OTHERS, "floor", "ceil")
} | {ca.OP_CONSTPOW: "pow"}


@dataclass(frozen=True)
class Routine:
    """`void NAME(i64 repeat, ptr work, ptr arguments…, ptr results…)`."""

    text: str
    work: int  # Vectors.
    length: int


def declarations(host: Host) -> str:
    vector, suffix = vector_type(host), f".v{host.lanes}f64"
    unary = [f"{name}{suffix}({vector})" for name in ("sqrt", "fabs", "floor", "ceil")]
    return "".join(
        f"declare {vector} @llvm.{intrinsic}\n"
        for intrinsic in (*unary, f"copysign{suffix}({vector}, {vector})")
    )


def routine(host: Host, function: ca.Function, strides: Sequence[int]) -> Routine:
    """With each repeat, each argument and each result moves on by its stride."""
    if not function.is_a("SXFunction") or function.n_instructions() > _LARGEST:
        raise Unsupported(f"{function.name()} is no SX function of a reasonable size")
    listing = list(instructions(function))
    writer = _Writer(host, listing, function.n_in())
    parts = [writer.part(start) for start in range(0, len(listing), _PART)]
    vector = vector_type(host)
    pointers = ", ".join(["ptr %work", *(f"ptr %p{index}" for index in range(len(strides)))])
    lines = [f"define void @{NAME}(i64 %repeat, {pointers.replace('%p', '%first')}) {{"]
    lines += ["start:", "br label %turn", "turn:", "%i = phi i64 [0, %start], [%next, %turn]"]
    for index, stride in enumerate(strides):
        lines.append(f"%p{index} = getelementptr [{stride} x {vector}], ptr %first{index}, i64 %i")
    lines += (
        parts[0]
        if len(parts) == 1
        else [f"call void @{NAME}.{k}({pointers})" for k in range(len(parts))]
    )
    lines += ["%next = add i64 %i, 1", "%more = icmp slt i64 %next, %repeat"]
    lines += ["br i1 %more, label %turn, label %end", "end:", "ret void", "}"]
    for number, part in enumerate(parts if len(parts) > 1 else ()):
        lines += [f"define internal void @{NAME}.{number}({pointers}) {{", *part, "ret void", "}"]
    return Routine("\n".join(lines) + "\n", _OPERANDS + function.sz_w(), len(listing))


class _Writer:
    """Writes the parts in order. A value that a later part needs waits in its slot of the work."""

    def __init__(self, host: Host, listing: Sequence[Instruction], arguments: int) -> None:
        self._host, self._listing, self._arguments = host, listing, arguments
        self._vector = vector_type(host)
        self._templates = {
            operation: self._format_string(template)
            for operation, template in (_INLINE | (_ROUNDING if host.has_rounding else {})).items()
        }
        # For each instruction, those that make its operands; and the last that needs its value.
        self._operands: list[list[int]] = []
        self._last_use = [0] * len(listing)
        makers: dict[int, int] = {}
        for index, (operation, sources, targets, _) in enumerate(listing):
            if operation not in (*_IN_C, *_INLINE, ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST):
                raise Unsupported(f"operation {operation} is not translated")
            self._operands.append([] if operation == ca.OP_INPUT else [makers[s] for s in sources])
            for maker in self._operands[-1]:
                self._last_use[maker] = index
            if operation != ca.OP_OUTPUT:
                makers[targets[0]] = index

    def part(self, start: int) -> list[str]:
        self._lines: list[str] = []
        self._names: dict[int, str] = {}
        for index in range(start, min(start + _PART, len(self._listing))):
            operation, _, targets, _ = self._listing[index]
            operands = [self._value(maker) for maker in self._operands[index]]
            if operation == ca.OP_OUTPUT:
                self._store(operands[0], f"%p{self._arguments + targets[0]}", targets[1])
            elif operands:
                self._names[index] = name = f"%v{index}"
                if operation in self._templates:
                    self._lines.append(self._templates[operation].format(name, *operands))
                else:
                    self._call_c(name, _IN_C[operation], operands)
                if self._last_use[index] >= start + _PART:
                    self._store(name, "%work", _OPERANDS + targets[0])
        return self._lines

    def _value(self, maker: int) -> str:
        if maker not in self._names:
            operation, sources, targets, constant = self._listing[maker]
            name = self._splat(constant) if operation == ca.OP_CONST else f"%v{maker}"
            if operation == ca.OP_INPUT:
                self._load(name, f"%p{sources[0]}", sources[1])
            elif operation != ca.OP_CONST:
                self._load(name, "%work", _OPERANDS + targets[0])
            self._names[maker] = name
        return self._names[maker]

    def _call_c(self, name: str, function: str, operands: Sequence[str]) -> None:
        for position, operand in enumerate(operands):
            self._store(operand, "%work", position)
        lanewise = shared_routine(self._host, f"lanewise{len(operands)}")
        address = pointer(self._host.c_function(function))
        self._lines.append(f"call void {lanewise}(ptr {address}, ptr %work)")
        self._load(name, "%work", 0)

    def _load(self, name: str, base: str, offset: int) -> None:
        address = self._address(base, offset)
        self._lines.append(f"{name} = load {self._vector}, ptr {address}")

    def _store(self, value: str, base: str, offset: int) -> None:
        address = self._address(base, offset)
        self._lines.append(f"store {self._vector} {value}, ptr {address}")

    def _address(self, base: str, offset: int) -> str:
        name = f"%at{len(self._lines)}"
        self._lines.append(f"{name} = getelementptr {self._vector}, ptr {base}, i64 {offset}")
        return name

    def _splat(self, constant: float) -> str:
        return f"splat (double 0x{struct.pack('>d', constant).hex()})"

    def _format_string(self, template: str) -> str:
        lanes = self._host.lanes
        meanings = {
            "$0": "zeroinitializer",
            "$1": self._splat(1.0),
            "$V": self._vector,
            "$B": f"<{lanes} x i1>",
            "$S": f".v{lanes}f64",
            "$r": "{0}",
            "$a": "{1}",
            "$b": "{2}",
            "; ": "\n",
        }
        for short, text in meanings.items():
            template = template.replace(short, text)
        return template
