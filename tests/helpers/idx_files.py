"""Small files in Fashion-MNIST's format."""

import gzip
import struct

import torch


def idx(values):
    return struct.pack(f">HBB{values.ndim}I", 0, 8, values.ndim, *values.shape) + values.numpy().tobytes()


def write_images(folder, train=120, test=40):
    """Write noisy images in which the label picks a bright band. Returns the four arrays."""
    folder.mkdir(exist_ok=True)
    arrays = []
    for split, count in [("train", train), ("t10k", test)]:
        labels = (torch.arange(count) % 10).byte()
        bands = torch.arange(28) // 2 == labels[:, None]
        images = torch.randint(0, 56, (count, 28, 28), dtype=torch.uint8) + 200 * bands[..., None].byte()
        (folder / f"{split}-images-idx3-ubyte.gz").write_bytes(gzip.compress(idx(images)))
        (folder / f"{split}-labels-idx1-ubyte.gz").write_bytes(gzip.compress(idx(labels)))
        arrays += [images, labels]
    return arrays
