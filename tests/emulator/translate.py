"""Translates the PTX text of a kernel to C, one statement for each instruction, and compiles it for `libcuda.c`.

So it checks the code that a GPU would be given, though not the GPU or NVIDIA's compiler. It covers scalar PTX with no
cooperation between threads. Any other instruction, modifier or rounding mode raises `NotImplementedError`. A thread's
clock is the number of instructions that it has executed.

    python translate.py kernel.ptx kernel.so
"""

import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

#: What is counted, in the order of `machine.h`. `fp64` is all that the double-precision unit does, apart from divisions
#: and roots. An access is coalesced if it is to the thread's own element in an aligned row of 32. Shared reads are of
#: tables that all points have in common.
COUNTS = (
    "fp64", "divisions64", "roots64", "fp32", "divisions32", "roots32", "other", "shared_reads", "local_accesses",
    "coalesced_accesses", "uncoalesced_accesses",
)  # fmt: skip
_C_TYPES = {"f64": "double", "f32": "float", "pred": "uint8_t"} | {
    f"{kind}{bits}": f"{'' if kind == 's' else 'u'}int{bits}_t" for kind in "sub" for bits in (8, 16, 32, 64)
}
_BINARY = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|", "xor": "^"}
_ORDER = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_UNSIGNED_ORDER = {"lo": "lt", "ls": "le", "hi": "gt", "hs": "ge"}
_ROUND = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_MODIFIERS = {"rn", "ftz", "lo", "hi", "wide", "to", "global", "local", "NaN", *_ROUND, *_C_TYPES}
_SPECIAL = {"%ctaid.x": "thread->block", "%ntid.x": "thread->threads", "%tid.x": "thread->number"}


def _name(text):
    return re.sub(r"\W", "_", text.lstrip("%"))


def _raw(operand):
    if re.fullmatch(r"0[df][0-9A-F]+", operand):
        return f"0x{operand[2:]}ULL"
    if re.fullmatch(r"-?\d+|0x[0-9A-Fa-f]+U?", operand):
        return f"{int(operand.rstrip('U'), 0) % 2**64}ULL"
    if operand == "%clock":
        return "thread->clock"
    return _SPECIAL.get(operand) or (f"{_name(operand)}.u" if operand[0] == "%" else f"(uint64_t){_name(operand)}")


def _read(operand, kind, ftz=False):
    if kind == "pred":
        return f"({_raw(operand)} & 1)"
    if kind[0] != "f":
        return f"(({_C_TYPES[kind]}){_raw(operand)})"
    value = f"{_name(operand)}.{kind}" if operand[0] == "%" else f"((Register){{{_raw(operand)}}}).{kind}"
    return f"flushed({value})" if ftz and kind == "f32" else value


def _write(target, kind, value, ftz=False):
    if kind[0] != "f":
        return f"{_name(target)}.u = (uint64_t)({_C_TYPES[kind]})({value});"
    return f"{_name(target)}.{kind} = {'flushed' if ftz and kind == 'f32' else ''}({value});"


def _comparison(test, x, y, real):
    if test in ("nan", "num"):
        return f"{'!' * (test == 'num')}isunordered({x}, {y})"
    test = _UNSIGNED_ORDER.get(test, test)
    if not real:
        return f"{x} {_ORDER[test]} {y}"
    ordered = f"islessgreater({x}, {y})" if test[:2] == "ne" else f"{x} {_ORDER[test[:2]]} {y}"
    return f"(isunordered({x}, {y}) || {ordered})" if test[2:] == "u" else ordered


def _conversion(words, x):
    to, source = words[-2:]
    value = f"{_ROUND[words[1]]}({x})" if words[1] in _ROUND else x
    if source[0] == "f" and to[0] != "f":  # it saturates
        size = int(to[1:]) - (to[0] == "s")
        low = f"-0x1p{size}" if to[0] == "s" else "0"
        return (
            f"isnan({value}) ? 0 : {value} >= 0x1p{size} ? {2**size - 1}ULL : (uint64_t)(__int128)fmax({value}, {low})"
        )
    return value


def _value(words, args):
    """The type of an arithmetic instruction's result, and its value."""
    op, kind = words[0], words[-1]
    if not _MODIFIERS.issuperset(words[1 + (op in ("setp", "shf", "testp")) :]) and op != "shf":
        raise NotImplementedError(".".join(words))
    real, bits = kind[0] == "f", int(kind[1:]) if kind != "pred" else 1
    x = [_read(a, kind, "ftz" in words) for a in args]
    f, wide = "f" * (kind == "f32"), "__int128" if kind[0] == "s" else "unsigned __int128"
    if op == "setp" and len(args) == 2:
        return "pred", _comparison(words[1], *x, real)
    if op == "cvt":
        return words[-2], _conversion(words, x[0])
    if op in ("mul", "mad") and not real:
        product = f"(({wide}){x[0]} * {x[1]} >> {bits * (words[1] == 'hi')})"
        kind = f"{kind[0]}{2 * bits}" if words[1] == "wide" else kind
        return kind, f"{product} + {_read(args[2], kind)}" if op == "mad" else product
    if op in _BINARY:
        return kind, f"{x[0]} {_BINARY[op]} {x[1]}"
    if op in ("shl", "shr"):
        by = _read(args[1], "u32")
        return kind, f"({wide}){x[0]} {'<<' if op == 'shl' else '>>'} ({by} < {bits} ? {by} : {bits})"
    if op == "shf" and words[2] == "wrap":
        both = f"((uint64_t){x[1]} << 32 | {x[0]})"
        return kind, f"{both} << ({x[2]} & 31) >> 32" if words[1] == "l" else f"{both} >> ({x[2]} & 31)"
    if op == "bfe":
        return (
            kind,
            f"({_C_TYPES[kind]})((uint64_t){x[0]} << {bits - int(args[1]) - int(args[2])}) >> {bits - int(args[2])}",
        )
    if op in ("min", "max"):
        if not real:
            return kind, f"{x[0]} {'<' if op == 'min' else '>'} {x[1]} ? {x[0]} : {x[1]}"
        # −0 counts as less than +0, which C leaves open.
        tied = f"(!signbit({x[0]}) == {int(op == 'max')} ? {x[0]} : {x[1]})"
        nan = f"isunordered({x[0]}, {x[1]}) ? NAN : " * ("NaN" in words)
        return kind, f"{nan}{x[0]} == {x[1]} ? {tied} : f{op}{f}({x[0]}, {x[1]})"
    simple = {
        "fma": lambda: f"fma{f}({', '.join(x)})",
        "neg": lambda: f"-{x[0]}",
        "abs": lambda: f"fabs{f}({x[0]})" if real else f"{x[0]} < 0 ? -{x[0]} : {x[0]}",
        "not": lambda: f"!{x[0]}" if kind == "pred" else f"~{x[0]}",
        "sqrt": lambda: f"sqrt{f}({x[0]})",
        "rcp": lambda: f"1 / {x[0]}",
        "copysign": lambda: f"copysign{f}({x[1]}, {x[0]})",
        "selp": lambda: f"{_read(args[2], 'pred')} ? {x[0]} : {x[1]}",
        "mov": lambda: x[0],
        "cvta": lambda: x[0],
    }
    if op not in simple:
        raise NotImplementedError(".".join(words))
    return kind, simple[op]()


def _packing(kind, args):
    """`mov` between a register and a list of its parts."""
    whole, parts = args if args[1][0] == "{" else args[::-1]
    parts = [part.strip() for part in parts.strip("{}").split(",")]
    bits = int(kind[1:]) // len(parts)
    if args[1][0] == "{":
        return _write(
            whole, kind, " | ".join(f"(uint64_t){_read(p, f'b{bits}')} << {i * bits}" for i, p in enumerate(parts))
        )
    return "".join(_write(p, f"b{bits}", f"{_raw(whole)} >> {i * bits}") for i, p in enumerate(parts) if p != "_")


def _access(words, args):
    """Global memory is checked against the allocations, and its accesses are counted as they are made."""
    loading, kind = words[0] == "ld", words[-1].replace("f", "b")
    names, place = args if loading else args[::-1]
    names = [name.strip() for name in names.strip("{}").split(",")]
    base, _, offset = place.strip("[]").partition("+")
    address = f"{_raw(base)} + ({offset or 0})"
    if words[1] not in ("param", "local"):
        address = f"checked(thread, {address}, {len(names) * int(kind[1:]) // 8}, {int('nc' in words)})"
    cells = [(f"at[{i}]", name) for i, name in enumerate(names)]
    moves = (f"{_name(n)}.u = (uint64_t){c};" if loading else f"{c} = {_read(n, kind)};" for c, n in cells)
    return f"{{ {_C_TYPES[kind]} *at = (void *)({address}); {' '.join(moves)} }}"


def _class(words):
    if words[0] in ("ld", "st"):
        return {"param": None, "local": "local_accesses"}.get(words[1])
    bits = next((word[1:] for word in words if word in ("f64", "f32")), None)
    if not bits or words[0] in ("selp", "mov", "neg", "abs", "copysign"):
        return "other"
    return {"div": "divisions", "rcp": "divisions", "sqrt": "roots"}.get(words[0], "fp") + bits


def _declaration(line):
    if found := re.fullmatch(r"\.reg \.\w+\s+%(\w+)<(\d+)>;", line):
        return "Register " + ", ".join(f"{found[1]}{i}" for i in range(int(found[2]))) + ";"
    if found := re.fullmatch(r"\.reg \.\w+\s+%?(\w+);", line):
        return f"Register {found[1]};"
    if found := re.fullmatch(r"\.(?:param|local) .*\s(\S+?)(?:\[(\d+)\])?;", line):
        return f"uint64_t {_name(found[1])}[{int(found[2] or 8) // 8 + 1}];"
    if line.startswith(".pragma"):
        return ""
    raise NotImplementedError(line)


def _instruction(words, args):
    if words[0] == "bra":
        return f"goto {_name(args[0])};"
    if words[0] in ("ret", "exit"):
        return "return;"
    if words[0] == "call":
        result, callee, *passed = (_name(a.strip("() ")) for a in args)
        return f"{callee}(thread, {', '.join([result, *passed])});"
    if words[0] in ("ld", "st"):
        return _access(words, args)
    if words[0] == "mov" and any(a[0] == "{" for a in args):
        return _packing(words[-1], args)
    kind, value = _value(words, args[1:])
    if kind == "f32" and _class(words) != "other":  # a GPU's float32 arithmetic makes one NaN only
        value = f"canonical({value})"
    return _write(args[0], kind, value, "ftz" in words)


def _statements(body):
    """Instructions are counted once for each straight run of them."""
    run = Counter()

    def counted():
        sums = "".join(f"thread->counts[{COUNTS.index(name)}] += {n}; " for name, n in run.items() if name)
        total = run.total()
        run.clear()
        return f"{sums}thread->clock += {total};" if total else ""

    for line in re.findall(r"[\w$]+:|[{}]|[^\s;][^;]*;", body):
        line = " ".join(line.split())
        if line.endswith(":"):
            yield f"{counted()} {_name(line[:-1])}:;"
        elif line in "{}":
            yield line
        elif line[0] == ".":
            yield _declaration(line)
        else:
            negated, guard, op, rest = re.fullmatch(r"(?:@(!?)(%\w+)\s+)?([\w.]+)\s*(.*);", line).groups()
            words = op.split(".")
            args = [a.strip() for a in re.split(r",(?![^{]*})", rest.replace("tmp", "%tmp"))]
            run[_class(words)] += 1
            code = _instruction(words, args)
            yield counted() if words[0] in ("bra", "ret", "exit") else ""
            yield f"if ({negated}{_read(guard, 'pred')}) {{ {code} }}" if guard else code


def to_c(ptx):
    ptx, heads, bodies = re.sub(r"//.*", "", ptx), [], []
    function = r"(?ms)^(?:\.visible )?\.(entry|func)\s+(\([^)]*\))?\s*(\S+)\(([^)]*)\)[^{;]*\{$(.*?)^\}"
    for kind, result, name, params, body in re.findall(function, ptx):
        names = re.findall(r"(\S+?)(?:\[\d+\])?\s*(?:,|\)|$)", result + params.strip())
        if kind == "entry":
            aliases = "".join(f"#define {_name(n)} parameters[{i}]\n" for i, n in enumerate(names))
            head = "void kernel(Thread *thread, void **parameters)"
            heads.append(aliases)
        else:
            head = f"static void {_name(name)}(Thread *thread, {', '.join(f'uint64_t *{_name(n)}' for n in names)})"
        heads.append(head + ";")
        bodies += [head + " {", *_statements(body), "}"]
    if re.search(r"(?m)^\.(extern|global|const)", ptx):
        raise NotImplementedError("a kernel that needs a library or a global variable")
    return "\n".join(['#include "machine.h"', *heads, *bodies])


if __name__ == "__main__":
    # Optimising would take gcc far longer than the tests take to run.
    flags = ["-O0", "-march=native", "-fwrapv", "-ffp-contract=off", "-shared", "-fPIC", f"-I{Path(__file__).parent}"]
    code, target = to_c(Path(sys.argv[1]).read_text()), Path(sys.argv[2])
    subprocess.run(["gcc", *flags, "-x", "c", "-", "-o", target, "-lm"], input=code, text=True, check=True)
