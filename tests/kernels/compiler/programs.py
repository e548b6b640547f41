"""Small random programs: the source of `f(z, p)` for four normals, from a seed.

They have floats of both Python's and NumPy's kind, integers, None, strings, arrays, branches,
loops with every way out, and a helper. Many of them raise errors on some samples.
"""

import math
import random

import numpy as np

PARAMS = {"n": 3, "a": 0.75, "table": [0.5, -1.0, 0.0, 2.0], "places": [2, 0, 3, 1]}

# In a template, {x} is a float, {k} an integer, {c} a condition, {v} an array of four floats,
# and {r} one whose length may differ between samples.
LEAVES = {
    "x": [
        "a",
        "b",
        "c",
        "a",
        "b",
        "z[0]",
        "z[1]",
        "float(z[2])",
        "p.a",
        "0.0",
        "1.5",
        "i",
        "held['x']",
    ],
    "k": ["i", "j", "i", "j", "0", "1", "2", "-3", "p.n", "int(2 * z[3])"],
    "c": [
        "z[0] > 0",
        "z[1] < 0.5",
        "a < b",
        "i < j",
        "p.n > 2",
        "j % 2 == 1",
        "c",
        "last is None",
        "state == 'on'",
    ],
    "v": ["z", "w", "p.table", "w[::-1]"],
    "r": ["z[i:]", "w[:j]", "z[z > 0]", "w[w > a]", "rest"],
}
BRANCHES = {
    "x": [
        *["({x} + {x})", "({x} - {x})", "({x} * {x})", "({x} * {k})", "-{x}", "abs({x})"] * 2,
        *["({x} / {x})", "math.sqrt({x} + 2)", "math.log({x} + 2)", "({x}) ** 2", "np.sqrt({x})"],
        *["max({x}, {x})", "min({x}, {x})", "np.maximum({x}, {x})", "math.exp(math.tanh({x}))"],
        *["({x} if {c} else {x})", "p.table[{k}]", "w[{k} % 4]", "z[p.places[{k} % 4]]"],
        *["helper({x}, {k})", "{v}.sum()", "np.max({v})", "float({x})", "p.a ** {k}"],
        *["{r}.sum()", "np.max({r})", "{r}[{k}]", "sum(x * x for x in {r})", "float(last or 0.5)"],
    ],
    "k": [
        *["({k} + {k})", "({k} - {k})", "({k} * {k} % 7)", "({k} // {k})", "({k} % 3)"],
        *["min({k}, {k})", "abs({k})", "({k} if {c} else {k})", "int(bool({c}))", "np.argmax({v})"],
        "len({r})",
    ],
    "c": ["{x} < {x}", "{k} == {k}", "({c} and {c})", "({c} or {c})", "(not {c})", "{x} >= 0"],
    "v": ["({v} * {x})", "({v} + {v})", "np.cumsum({v})", "np.where({v} > {x}, {v}, 0.5)"],
    "r": ["{v}[{k} : {k}]", "{r}[{k} :: -1]", "np.cumsum({r})", "np.sort({r})", "{v}[{v} > {x}]"],
}
ASSIGNMENTS = [
    *["a = {x}", "b = {x}", "c += {x}", "a, b = b, {x}", "i = int({k})", "j += int({k}) % 3"] * 2,
    *["w[{k} % 4] = {x}", "w = {v} * 0.5", "w += {v}", "w[1:] = {v}[:3]"],
    *["w[{k} :] = {x}", "last = float({x}) if {c} else None", "state = 'on' if {c} else 'off'"],
    *["rest = {r} * 0.5", "held['x'] += float({x})"],
]
BEYOND_NUMBA = ("last", "state", "held", "rest", " for x in ", "np.sort")


class _Writer:
    def __init__(self, seed, for_numba):
        self.random, self.loops = random.Random(seed), 0
        self.unwanted = BEYOND_NUMBA if for_numba else ()

    def choice(self, templates):
        fit = [each for each in templates if not any(word in each for word in self.unwanted)]
        return self.random.choice(fit)

    def filled(self, template, depth):
        head, brace, rest = template.partition("{")
        if not brace:
            return template
        choices = BRANCHES if depth > 0 and self.random.random() < 0.6 else LEAVES
        part = self.filled(self.choice(choices[rest[0]]), depth - 1)
        return head + part + self.filled(rest[2:], depth)

    def block(self, depth, in_loop, ending):
        return [
            f"    {line}"
            for _ in range(self.random.randint(1, 3))
            for line in self.statement(depth, in_loop, ending)
        ]

    def statement(self, depth, in_loop, ending):
        roll, choose = self.random.random(), self.random.choice
        if depth == 0 or roll < 0.4:
            return [self.filled(self.choice(ASSIGNMENTS), 2)]
        if roll < 0.55:
            way_out = choose([ending, *["break", "continue"] * 2 * in_loop])
            return [self.filled("if {c}:", 1), f"    {way_out}"]
        if roll < 0.75:
            lines = [self.filled("if {c}:", 2), *self.block(depth - 1, in_loop, ending)]
            return lines + ["else:", *self.block(depth - 1, in_loop, ending)] * choose([0, 1])
        self.loops += 1
        name = f"turn{self.loops}"
        opening = choose(
            [
                ["for i in range(p.n):"],
                ["for j in range({k} % 4):"],
                ["for c in z[1:]:"],
                ["for c in {r}:"],
                [f"{name} = 0", f"while {name} < 3 and {{c}}:", f"    {name} += 1"],
            ]
        )
        lines = [self.filled(line, 1) for line in opening] + self.block(depth - 1, True, ending)
        return lines + ["else:", *self.block(0, in_loop, ending)] * (self.random.random() < 0.2)


def source(seed, for_numba=False):
    writer, ending = _Writer(seed, for_numba), "return a, b + c, i + j, w.sum()"
    start = "    a, b, c, i, j, w = 0.5, z[3], float(z[2]), 1, 0, np.ones(4)"
    lines = [
        "def helper(x, k):",
        "    for step in range(k % 3):",
        "        if x > step:",
        "            return x - step",
        "    return 0.5 * x",
        "def f(z, p):",
        start,
        "    last, state, rest, held = None, 'new', z[:], {'x': 0.0}" * (not for_numba),
        *writer.block(3, False, ending),
        *writer.block(2, False, ending),
        f"    {ending}",
    ]
    return "\n".join(lines)


def function(seed, for_numba=False):
    exec(source(seed, for_numba), scope := {"math": math, "np": np})
    return scope["f"]
