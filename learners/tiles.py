"""ReLU networks in compiled loops, a tile of one agent's inputs at a time.

    forward:   h_(l+1) = max(h_l W_l + b_l, 0), with no maximum in the last layer
    backward:  dW_l = h_l' e_(l+1),   db_l = sum e_(l+1),   e_l = (e_(l+1) W_l') * (h_l > 0)

A tile's activations stay in the cache, and working them out again for the backward pass is faster
than fetching them from memory. Agents are dealt out to the cores. Not one bit of a result depends
on the other agents.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcc.arrays import Array
from dcc.compiling import compiled
from dcc.learners.products import WIDTH, affine
from dcc.machine import in_lanes

_TILE = 64  # rows
_LANE_WORK = 16_000_000  # multiplications that repay another core


class Tiled(torch.autograd.Function):
    """`apply(weights [N, P], inputs [N, B, F], sizes)`, with a gradient for the weights alone."""

    @staticmethod
    def forward(context: Any, weights: Tensor, inputs: Tensor, sizes: Array) -> Tensor:
        if inputs.shape[2] != sizes[0]:
            raise TypeError(f"These networks take {sizes[0]} inputs, not {inputs.shape[2]}.")
        if {weights.dtype, inputs.dtype} != {torch.float32}:
            raise TypeError(f"These networks work in float32, but are given {inputs.dtype}.")
        context.save_for_backward(weights, inputs := inputs.contiguous())
        context.sizes = sizes
        outputs = inputs.new_empty(*inputs.shape[:2], sizes[-1])
        _run(_forward, sizes, weights, inputs, outputs)
        return outputs

    @staticmethod
    def backward(context: Any, errors: Tensor) -> tuple[Tensor, None, None]:
        weights, inputs = context.saved_tensors
        gradient = weights.new_empty(weights.shape)
        _run(_backward, context.sizes, weights, inputs, errors, gradient)
        return gradient, None, None


def _run(loop: Any, sizes: Array, weights: Tensor, inputs: Tensor, *more: Tensor) -> None:
    arrays = [each.detach().contiguous().numpy() for each in (weights, inputs, *more)]
    if weights.numel() * inputs.shape[1] < _LANE_WORK:
        loop(np.arange(len(weights)), sizes, *arrays)
    else:
        in_lanes(loop, len(weights), sizes, *arrays)


@compiled(nogil=True)
def _forward(agents: Array, sizes: Array, weights: Array, inputs: Array, outputs: Array) -> None:
    h, layers = [_padded(_TILE, size) for size in sizes], _empty_layers(sizes)
    for agent in agents:
        _unpack(weights[agent], sizes, layers)
        for first in range(0, inputs.shape[1], _TILE):
            rows = _copy(inputs[agent, first:], h[0])
            _activate(h, rows, layers, len(layers))
            _copy(h[-1], outputs[agent, first : first + rows])


@compiled(nogil=True)
def _backward(
    agents: Array, sizes: Array, weights: Array, inputs: Array, errors: Array, gradient: Array
) -> None:
    h, e = [_padded(_TILE, size) for size in sizes], [_padded(_TILE, size) for size in sizes]
    layers, sums = _empty_layers(sizes), _empty_layers(sizes)
    transposed = [_padded(sizes[at + 1], sizes[at]) for at in range(len(layers))]
    zeros = _padded(1, sizes.max())
    for agent in agents:
        _unpack(weights[agent], sizes, layers)
        for at in range(len(layers)):
            sums[at].fill(0)
            if at:
                _copy(layers[at][:-1].T, transposed[at])
        end = errors.shape[1]
        while end and not errors[agent, end - 1].any():  # padding
            end -= 1
        for first in range(0, end, _TILE):
            rows = _copy(inputs[agent, first:end], h[0])
            _copy(errors[agent, first:end], e[-1])
            _activate(h, rows, layers, len(layers) - 1)
            for at in range(len(layers) - 1, -1, -1):
                after, matrix = e[at + 1][:rows], sums[at][:-1]
                _pass_back(after, h[at + 1], sums[at][-1], at + 1 < len(layers))
                affine(h[at].T[: sizes[at]], after, matrix, -np.inf, matrix)
                if at:
                    affine(after, transposed[at], zeros, -np.inf, e[at])
        _pack(sums, sizes, gradient[agent])


@compiled()
def _activate(h: list[Array], rows: int, layers: list[Array], count: int) -> None:
    for at in range(count):
        least = 0.0 if at + 1 < len(layers) else -np.inf
        affine(h[at][:rows], layers[at][:-1], layers[at][-1:], least, h[at + 1])


@compiled()
def _pass_back(errors: Array, h: Array, bias_sum: Array, rectified: bool) -> None:
    least = np.float32(0 if rectified else np.nan)
    for row in range(len(errors)):
        for unit in range(len(bias_sum)):
            error = np.float32(0) if h[row, unit] <= least else errors[row, unit]
            errors[row, unit] = error
            bias_sum[unit] += error


@compiled()
def _empty_layers(sizes: Array) -> list[Array]:
    """Room for each layer's matrix, with its biases as one more row."""
    return [_padded(sizes[at] + 1, sizes[at + 1]) for at in range(len(sizes) - 1)]


@compiled()
def _unpack(weights: Array, sizes: Array, layers: list[Array]) -> None:
    for at, layer in enumerate(_views(weights, sizes)):
        _copy(layer, layers[at])


@compiled()
def _pack(layers: list[Array], sizes: Array, weights: Array) -> None:
    for at, layer in enumerate(_views(weights, sizes)):
        _copy(layers[at], layer)


@compiled()
def _views(weights: Array, sizes: Array) -> list[Array]:
    layers, start = [], 0
    for at in range(len(sizes) - 1):
        rows, columns = sizes[at] + 1, sizes[at + 1]
        layers.append(weights[start : start + rows * columns].reshape(rows, columns))
        start += rows * columns
    return layers


@compiled()
def _padded(rows: int, columns: int) -> Array:
    """Zeros, with as many more columns as `affine` needs."""
    return np.zeros((rows, -(-columns // WIDTH) * WIDTH), np.float32)


@compiled()
def _copy(source: Array, target: Array) -> int:
    """As many rows and columns as both have. Returns the number of rows."""
    rows = min(len(source), len(target))
    for row in range(rows):
        for column in range(min(source.shape[1], target.shape[1])):
            target[row, column] = source[row, column]
    return rows
