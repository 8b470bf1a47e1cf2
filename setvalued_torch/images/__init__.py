"""From folders of images, through a network, to logits. The entry points are in `pipeline`."""
