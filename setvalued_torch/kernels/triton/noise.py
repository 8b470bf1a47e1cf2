"""The numbers of `kernels/noise.py`, from a digest that is summed while the row is read anyway."""

import triton
import triton.language as tl

from setvalued_torch.kernels import noise
from setvalued_torch.kernels.triton.launch import Block

OFFSET = tl.constexpr(noise.OFFSET)
NOISE_STEP = tl.constexpr(noise.NOISE_STEP)


@triton.jit
def _stirred(word: Block, key: Block) -> Block:
    word = word.to(tl.uint32) + tl.cast(key, tl.uint32)
    word = (word >> 16) | (word << 16)
    return word * (2 * word + 1)


@triton.jit
def _stirred_thrice(word: Block, first: Block, second: Block) -> Block:
    return _stirred(_stirred(_stirred(word, first), second), OFFSET)


@triton.jit
def tile_digest(scores: Block, columns: Block) -> Block:
    """A score of 0, as an absent one is read, adds nothing."""
    bits = scores.to(tl.int32, bitcast=True)
    weights = (_stirred_thrice(columns, OFFSET, OFFSET) >> 3) * 2 + 1
    return tl.sum((bits + (bits >> 16)).to(tl.uint32) * weights, 1, keep_dims=True)


@triton.jit
def drawn_noise(positions: Block, seed_key: Block, digests: Block) -> Block:
    word = _stirred_thrice(_stirred_thrice(positions, OFFSET, seed_key), digests, OFFSET)
    return (word >> 8).to(tl.float32) * NOISE_STEP
