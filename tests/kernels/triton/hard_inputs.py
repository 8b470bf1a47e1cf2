"""Values and layouts on which kernels go wrong."""

import math

import torch

# Of a tensor of 3 × 21 × 4 × 6, with the dimension of the classes.
VIEWS = {
    "pixels": lambda x: (x[:2, :, :, :].contiguous(), 1),
    "channels last": lambda x: (x[:2].contiguous(memory_format=torch.channels_last), 1),
    "a crop": lambda x: (x[:2, :, 1:3, 1:], 1),
    "every other class": lambda x: (x[0, ::2, 0].T, 1),
    "shifted tokens": lambda x: (x[:2, :, 0].transpose(1, 2).contiguous()[:, :-1], -1),
    "a row stride beyond the width": lambda x: (x[:, :, 0, 0].contiguous()[:, :13], 1),
    "classes first": lambda x: (x[0, :, 0], 0),
    "broadcast": lambda x: (x[:1, :, 0, 0].expand(5, -1), 1),
    "one row": lambda x: (x[1, :, 1, 1], 0),
    "sliced in four dimensions": lambda x: (x[:2].view(2, 21, 2, 2, 6)[..., ::2].transpose(2, 3), 1),
    "no rows": lambda x: (x[:0], 1),
}


def awkward(logits):
    """Ties, masks, equal rows, zeros of both signs, subnormals, and gaps that no probability survives."""
    rows = logits[:64].clone()
    rows[:16].round_()
    rows[16:24, ::3] = -math.inf
    rows[24:28, 1:] = -math.inf
    rows[28:32, 5:] = torch.finfo(rows.dtype).min
    rows[32:36] = torch.tensor([0, -7.5, 1e30, -1e-30])[:, None]
    rows[36:40] = rows[36:40].sign() * 0
    rows[40:48] = rows[40:48].round() * 2.0**-149
    rows[48:56] *= 1e4
    rows[56:] *= 1e-5
    return rows
