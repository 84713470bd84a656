"""Powers and logarithms of two, and the arcsine, on vectors: accurate to a few units in the last place."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from dot.kernels.simd import call, constant, lanewise, larger

LOG2_E = math.log2(math.e)
LN_2 = math.log(2)


class _Format(NamedTuple):
    bits: int
    fraction_bits: int
    bias: int
    exp_degree: int
    log_degree: int


_FORMATS = {"f64": _Format(64, 52, 1023, 9, 7), "f32": _Format(32, 23, 127, 5, 3)}


def _format(x: Any) -> _Format:
    return _FORMATS[x.type.element.intrinsic_name]


def _bits(builder: Any, x: Any) -> Any:
    return builder.bitcast(x, ir.VectorType(ir.IntType(_format(x).bits), x.type.count))


def _polynomial(builder: Any, x: Any, target: Callable[..., Any], degree: int, domain: list[float]) -> Any:
    """Horner's rule for the Chebyshev interpolant of `target`."""
    fit = np.polynomial.Chebyshev.interpolate(target, degree, domain)
    *rest, leading = map(float, fit.convert(kind=np.polynomial.Polynomial).coef.real)
    value = constant(x, leading)
    for coefficient in reversed(rest):
        value = call(builder, "fmuladd", value, x, constant(x, coefficient))
    return value


def _whole_power(builder: Any, x: Any) -> tuple[Any, Any, Any]:
    """x clamped from below, its nearest integer k, and 2**k, which is 0 at the clamp."""
    form = _format(x)
    x = larger(builder, x, constant(x, -form.bias))
    # Adding this leaves the biased integer in the last bits of the fraction.
    magic = constant(x, 1.5 * 2**form.fraction_bits + form.bias)
    shifted = builder.fadd(x, magic)
    bits = _bits(builder, shifted)
    power = builder.bitcast(builder.shl(bits, constant(bits, form.fraction_bits)), x.type)
    return x, builder.fsub(shifted, magic), power


def _fraction_power(builder: Any, x: Any) -> Any:
    degree = _format(x).exp_degree
    slope = _polynomial(builder, x, lambda r: np.expm1(r * LN_2) / r, degree, [-0.5, 0.5])
    return call(builder, "fmuladd", slope, x, constant(x, 1))


def _exponent(builder: Any, x: Any) -> Any:
    form = _format(x)
    bits = _bits(builder, x)
    magic = constant(x, 2**form.fraction_bits)
    field = builder.lshr(bits, constant(bits, form.fraction_bits))
    shifted = builder.bitcast(builder.or_(field, _bits(builder, magic)), x.type)
    return builder.fsub(shifted, constant(x, 2**form.fraction_bits + form.bias))


def _mantissa(builder: Any, x: Any) -> Any:
    bits = _bits(builder, x)
    fraction = builder.and_(bits, constant(bits, 2 ** _format(x).fraction_bits - 1))
    return builder.bitcast(builder.or_(fraction, _bits(builder, constant(x, 1))), x.type)


def _exp2(builder: Any, x: Any) -> Any:
    x, whole, power = _whole_power(builder, x)
    return builder.fmul(_fraction_power(builder, builder.fsub(x, whole)), power)


def _add_exp2(builder: Any, x: Any, total: Any) -> Any:
    x, whole, power = _whole_power(builder, x)
    return call(builder, "fmuladd", _fraction_power(builder, builder.fsub(x, whole)), power, total)


@intrinsic
def add_exp2(_: Any, x: Any, total: Any) -> Any:
    """total + 2**x."""
    return lanewise(_add_exp2, x, total)


def _log2(builder: Any, x: Any) -> Any:
    exponent = _exponent(builder, builder.fmul(x, constant(x, math.sqrt(2))))
    near_one = builder.fmul(x, _whole_power(builder, builder.fneg(exponent))[2])
    one = constant(x, 1)
    z = builder.fdiv(builder.fsub(near_one, one), builder.fadd(near_one, one))
    series = _polynomial(
        builder,
        builder.fmul(z, z),
        lambda s: 2 * LOG2_E * np.arctanh(np.sqrt(s)) / np.sqrt(s),
        _format(x).log_degree,
        [0, 0.03],
    )
    return call(builder, "fmuladd", series, z, exponent)


def _small_arcsine(builder: Any, x: Any) -> Any:
    degree = _format(x).exp_degree + 3
    series = _polynomial(builder, builder.fmul(x, x), lambda s: np.arcsin(np.sqrt(s)) / np.sqrt(s), degree, [0, 0.25])
    return builder.fmul(series, x)


def _unary(emit: Callable[[Any, Any], Any]) -> Any:
    @intrinsic
    def operation(_: Any, x: Any) -> Any:
        return lanewise(emit, x)

    return operation


# 2**x, for x below overflow. Underflow and NaN give 0, so that -inf - -inf drops out of a sum.
exp2 = _unary(_exp2)
# The same for whole x, and for |x| <= 1/2.
exp2_whole = _unary(lambda builder, x: _whole_power(builder, x)[2])
exp2_fraction = _unary(_fraction_power)
nearest = _unary(lambda builder, x: call(builder, "rint", x))
# These three need a positive, normal x: x = mantissa(x) * 2**exponent(x).
log2 = _unary(_log2)
mantissa = _unary(_mantissa)
exponent = _unary(_exponent)
small_arcsine = _unary(_small_arcsine)  # for |x| <= 1/2
