"""The operations that can be traced, and the scalar code for each. Truth values are the numbers 0 and 1."""

_MATH = "exp expm1 log log1p log2 log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc"
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}

# name: (number of arguments, code)
ELEMENTWISE: dict[str, tuple[int, str]] = {
    **{name: (1, f"math.{name}({{0}})") for name in _MATH.split()},
    **{name: (2, f"1.0 if {{0}} {sign} {{1}} else 0.0") for name, sign in _COMPARISONS.items()},
    "add": (2, "{0} + {1}"),
    "sub": (2, "{0} - {1}"),
    "mul": (2, "{0} * {1}"),
    "div": (2, "{0} / {1}"),
    "pow": (2, "{0} ** {1}"),
    "remainder": (2, "{0} % {1}"),
    "atan2": (2, "math.atan2({0}, {1})"),
    "hypot": (2, "math.hypot({0}, {1})"),
    "maximum": (2, "{0} if ({0} > {1}) | ({0} != {0}) else {1}"),
    "minimum": (2, "{0} if ({0} < {1}) | ({0} != {0}) else {1}"),
    "logical_and": (2, "1.0 if ({0} != 0) & ({1} != 0) else 0.0"),
    "logical_or": (2, "1.0 if ({0} != 0) | ({1} != 0) else 0.0"),
    "logical_not": (1, "1.0 if {0} == 0 else 0.0"),
    "where": (3, "{1} if {0} != 0 else {2}"),
    "positive": (1, "{0}"),
    "neg": (1, "-{0}"),
    "abs": (1, "abs({0})"),
    "sign": (1, "1.0 if {0} > 0 else (-1.0 if {0} < 0 else 0.0)"),
    "floor": (1, "np.floor({0})"),
    "ceil": (1, "np.ceil({0})"),
    "square": (1, "{0} * {0}"),
    "cube": (1, "{0} * {0} * {0}"),
    "reciprocal": (1, "1.0 / {0}"),
    "rsqrt": (1, "1.0 / math.sqrt({0})"),
    "sigmoid": (1, "1.0 / (1.0 + math.exp(-{0}))"),
}

# The powers that torch also computes without calling pow.
POWERS = {1.0: "positive", 2.0: "square", 3.0: "cube", 0.5: "sqrt", -0.5: "rsqrt", -1.0: "reciprocal"}

REARRANGING = {
    *("roll", "flip", "reshape", "flatten", "unsqueeze", "squeeze", "expand", "repeat", "repeat_interleave"),
    *("transpose", "permute", "narrow", "index_select", "unbind", "split", "chunk"),
}

_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow", "mod", "matmul", "neg", "pos", "abs")
OPERATORS = {*_ARITHMETIC, "and", "or", "invert", *_COMPARISONS}

ALIASES = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    **dict.fromkeys(("truediv", "true_divide", "divide"), "div"),
    **dict.fromkeys(("clip", "clamp_min"), "clamp"),
    **dict.fromkeys(("concat", "concatenate"), "cat"),
    **dict.fromkeys(("dot", "mv", "mm"), "matmul"),
    **dict.fromkeys(("pos", "double"), "positive"),
    "and": "logical_and",
    "or": "logical_or",
    "invert": "logical_not",
    "mod": "remainder",
    "max": "maximum",
    "min": "minimum",
    "negative": "neg",
    "view": "reshape",
}
