"""APS and RAPS with a threshold for each class. Such sets are no prefix of the ranking, so they need a sort."""

import torch
from torch import Tensor

from setvalued_torch.kernels.arithmetic import UNITS_IN_ONE, conformity, to_units, widened
from setvalued_torch.kernels.blocks import block_at, block_indices
from setvalued_torch.kernels.noise import Draw, drawn_noise
from setvalued_torch.kernels.recipe import Recipe
from setvalued_torch.kernels.triton import contested, sets
from setvalued_torch.kernels.triton.resident import first_position, on_device


def label_sets(scores: Tensor, recipe: Recipe, dim: int, noise: Tensor | Draw | None) -> Tensor:
    chosen = sets.label_sets(scores, recipe._replace(threshold=None, shared_by="all"), dim, None, None)  # the floor
    rows, done = scores.movedim(dim, -1), 0
    if isinstance(noise, Draw):
        position, counter = first_position(noise, rows.shape[:-1].numel(), scores.device)
        noise = Draw(noise.seed, counter + position)
    for index in block_indices(rows):
        block, destination = block_at(rows, index).contiguous(), chosen.movedim(dim, -1)[index]
        if isinstance(noise, Draw):
            u = drawn_noise(block, Draw(noise.seed, noise.start + done))
        else:
            u = block.new_ones(len(block)) if noise is None else noise[index].reshape(-1)
        destination |= _passing(block, recipe, u.to(block.device, torch.float32)).view(destination.shape)
        done += len(block)
    return chosen


def _passing(block: Tensor, recipe: Recipe, noise: Tensor) -> Tensor:
    assert isinstance(recipe.threshold, Tensor)
    order = (widened(block) + 0.0).argsort(dim=-1, descending=True, stable=True)  # the sum makes -0.0 a plain 0
    ranks = torch.arange(1, block.shape[1] + 1, device=block.device)
    # The probabilities are the kernels' own, which the thresholds were fitted to.
    ranked = contested.contested_conformity(block, Recipe(recipe.from_logits))[0].gather(-1, order)
    units = to_units(ranked)
    total = UNITS_IN_ONE if recipe.total_is_one else units.sum(-1, keepdim=True)
    values = conformity(total - units.cumsum(-1) + units, ranked, ranks, noise.unsqueeze(-1), recipe.penalty)
    passed = values >= on_device(recipe.threshold, block.device)[order]
    if recipe.max_size is not None:
        passed &= ranks <= recipe.max_size
    return torch.empty_like(passed).scatter_(-1, order, passed)
