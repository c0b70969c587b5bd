"""Each layer as C: its tables, and a block that computes `h<n>` from `h<n-1>`."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from manifold_mpc.errors import UserError
from manifold_mpc.runtime.layers import (
    Affine,
    Circle,
    Gaussian,
    Layer,
    Matern,
    Monomials,
    Pyramid,
    Relu,
    Softsign,
    Squash,
)


def literal(value: float, single: bool) -> str:
    if np.isnan(value):
        return "NAN" if single else "(double)NAN"
    if np.isinf(value):  # -Ofast has no infinity
        value = np.sign(value) * 3.4e38
    if abs(value) < (1e-37 if single else 1e-300):  # compilers warn of constants that underflow
        value = 0.0
    return f"{value:.8e}f" if single else f"{value:.16e}"


def table(kind: str, name: str, values: np.ndarray, single: bool) -> str:
    def braces(part: np.ndarray) -> str:
        if part.ndim > 1:
            return "{\n" + ",\n".join(map(braces, part)) + "}"
        cells = [literal(v, single) if isinstance(v, float) else str(v) for v in part.tolist()]
        return "{" + ",\n ".join(", ".join(cells[i : i + 8]) for i in range(0, len(cells), 8)) + "}"

    shape = "".join(f"[{size}]" for size in values.shape)
    return f"static const {kind} {name}{shape} = {braces(values)};"


@dataclass
class Code:
    single: bool
    tables: list[str] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    table_bytes: int = 0
    count: int = 0

    @property
    def value(self) -> str:
        return f"h{self.count}"

    def math(self, function: str) -> str:
        return function + "f" * self.single

    def constant(self, name: str, values: np.ndarray) -> str:
        name, whole = f"{name}{len(self.tables)}", values.dtype.kind == "i"
        self.tables.append(table("unsigned short" if whole else "real", name, values, self.single))
        self.table_bytes += values.size * (2 if whole else 4 if self.single else 8)
        return name

    def declare(self, width: int, start: str = "") -> tuple[str, str]:
        """The names of the current values and of the next."""
        self.count += 1
        self.lines += ["", f"real {self.value}[{width}]{start};"]
        return f"h{self.count - 1}", self.value


def emit(layers: Sequence[Layer], width: int, single: bool) -> Code:
    code = Code(single)
    for layer in layers:
        h, each = code.value, f"for (int j = 0; j < {width}; j++)"
        match layer:
            case Affine():
                _affine(code, layer)
            case Relu():
                code.lines.append(f"{each} {h}[j] = {h}[j] > 0 ? {h}[j] : 0;")
            case Softsign():
                code.lines.append(f"{each} {h}[j] /= 1 + {code.math('fabs')}({h}[j]);")
            case Squash(count):
                code.lines.append(f"for (int j = 0; j < {count}; j++) {h}[j] = squash({h}[j]);")
            case Circle():
                _circle(code, layer, width)
            case Monomials():
                _monomials(code, layer)
            case Matern():
                _matern(code, layer)
            case Gaussian():
                _gaussian(code, layer)
            case Pyramid():
                _pyramid(code, layer)
            case _:
                raise UserError(f"The layer {type(layer).__name__} cannot be exported as C.")
        width = len(layer(np.zeros(width)))
    return code


def _affine(code: Code, layer: Affine) -> None:
    """Outputs are the inner loop, which vectorises without reordering any sum.

    Four inputs are taken at a time, so that fewer additions wait for one another.
    """
    n_in, n_out = layer.weight.shape
    w, b = code.constant("weight", layer.weight), code.constant("bias", layer.bias)
    h, out = code.declare(n_out)
    each, whole = f"for (int j = 0; j < {n_out}; j++)", n_in - n_in % 4
    term = [f"{h}[{i}] * {w}[{i}][j]" for i in ("i", "i + 1", "i + 2", "i + 3")]
    rest = "".join(f" + {h}[{i}] * {w}[{i}][j]" for i in range(whole, n_in))
    code.lines.append(f"{each} {out}[j] = {b}[j]{rest};")
    if whole:
        code.lines += [
            f"for (int i = 0; i < {whole}; i += 4)",
            f"    {each}",
            f"        {out}[j] += ({term[0]} + {term[1]})",
            f"               + ({term[2]} + {term[3]});",
        ]


def _circle(code: Code, layer: Circle, width: int) -> None:
    h, out = code.declare(width + len(layer.columns))
    code.lines.append(f"for (int j = 0; j < {width}; j++) {out}[j] = {h}[j];")
    for k, (j, frequency) in enumerate(zip(layer.columns, layer.frequencies, strict=True)):
        angle = f"({h}[{j}] * {literal(frequency, code.single)})"
        code.lines.append(f"{out}[{j}] = {code.math('sin')}{angle};")
        code.lines.append(f"{out}[{width + k}] = {code.math('cos')}{angle};")


def _monomials(code: Code, layer: Monomials) -> None:
    terms, degree = layer.factors.shape
    factors = code.constant("factors", layer.factors)
    h, out = code.declare(terms)
    code.lines += [
        f"for (int j = 0; j < {terms}; j++) {{",
        f"    {out}[j] = 1;",
        f"    for (int k = 0; k < {degree}; k++)",
        f"        if ({factors}[j][k]) {out}[j] *= {h}[{factors}[j][k] - 1];",
        "}",
    ]


def _over_centres(
    h: str, centres: str, shape: tuple[int, ...], *body: str, scale: str = ""
) -> list[str]:
    """A loop over centres i, in which `d` is the squared distance."""
    return [
        f"for (int i = 0; i < {shape[0]}; i++) {{",
        "    real d = 0;",
        f"    for (int k = 0; k < {shape[1]}; k++)",
        f"        d += {scale}({h}[k] - {centres}[i][k]) * ({h}[k] - {centres}[i][k]);",
        *[f"    {line}" for line in body],
        "}",
    ]


def _matern(code: Code, layer: Matern) -> None:
    centres, w = code.constant("centres", layer.centres), code.constant("weight", layer.weights)
    scales = code.constant("scale", 3 / layer.lengths**2)
    h, out = code.declare(len(layer.lengths), " = {0}")
    body = ["const real r = sqrt(d);", f"{out}[j] += (1 + r) * exp(-r) * {w}[i][j];"]
    loop = _over_centres(h, centres, layer.centres.shape, *body, scale=f"{scales}[j][k] * ")
    code.lines += [
        f"for (int j = 0; j < {len(layer.lengths)}; j++)",
        *[f"    {line}" for line in loop],
    ]


def _gaussian(code: Code, layer: Gaussian) -> None:
    centres, w = code.constant("centres", layer.centres), code.constant("weight", layer.weights)
    n_out = layer.weights.shape[1]
    h, out = code.declare(n_out, " = {0}")
    add = f"for (int j = 0; j < {n_out}; j++) {out}[j] += kernel * {w}[i][j];"
    code.lines += _over_centres(
        h, centres, layer.centres.shape, "const real kernel = exp(-d);", add
    )


def _pyramid(code: Code, layer: Pyramid) -> None:
    centres, w = code.constant("centres", layer.centres), code.constant("weight", layer.weights)
    levels, _, n_out = layer.weights.shape
    h, out = code.declare(n_out, " = {0}")
    nearest, sums, mass = f"{out}_nearest", f"{out}_sums", f"{out}_mass"
    code.lines += [
        f"real {nearest} = 3e38, {mass}[{levels}] = {{0}};",
        f"real {sums}[{levels}][{n_out}] = {{{{0}}}};",
        *_over_centres(h, centres, layer.centres.shape, f"if (d < {nearest}) {nearest} = d;"),
        *_over_centres(
            h,
            centres,
            layer.centres.shape,
            f"real kernel = d > {nearest} ? exp({nearest} - d) : 1;",
            f"for (int l = 0; l < {levels} && kernel >= 1e-30; l++) {{",
            f"    {mass}[l] += kernel;",
            f"    for (int j = 0; j < {n_out}; j++) {sums}[l][j] += kernel * {w}[l][i][j];",
            "    kernel *= kernel;",
            "    kernel *= kernel;",
            "}",
        ),
        f"for (int l = 0; l < {levels}; l++)",
        f"    for (int j = 0; j < {n_out}; j++) {out}[j] += {sums}[l][j] / {mass}[l];",
    ]
