"""Fashion-MNIST (Xiao, Rasul and Vollgraf, Zalando Research), from a folder or a checksummed download."""

import gzip
import hashlib
import http.client
import urllib.request
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import platformdirs
import torch
from torch import Tensor
from tqdm import tqdm

from .errors import InputError
from .files import write_atomically

SOURCE = "https://raw.githubusercontent.com/zalandoresearch/fashion-mnist/master/data/fashion"
# Of the contents once unpacked, which are the same in every mirror.
SHA256 = {
    "train-images-idx3-ubyte.gz": "c59f468a2f672dc815687fe0f83887768d799fd8a3f3276145d20f83aa44d888",
    "train-labels-idx1-ubyte.gz": "bad3541b69d912435c50bb6ba87bec294ff4f6a2e1246121d8633921760443d9",
    "t10k-images-idx3-ubyte.gz": "5b4141f0afbad91edebe8549f8fcffe087ea10ca49f1dbef5c9a5cd8815ce37b",
    "t10k-labels-idx1-ubyte.gz": "0402a96d92fd2663957122ceb108a494c5af83dab82d92729df917d7dec38c34",
}
_DEBIAN_FOLDER = Path("/usr/share/datasets/fashion-mnist")


class FashionMnist(NamedTuple):
    """Images are `rows × 1 × 28 × 28` in [0, 1]; labels are 0 to 9."""

    train_images: Tensor
    train_labels: Tensor
    test_images: Tensor
    test_labels: Tensor


def load_fashion_mnist(folder: str | Path | None = None) -> FashionMnist:
    """Read the four IDX files in `folder`. With None, use Debian's copy or download them."""
    if folder is None:
        folder = _DEBIAN_FOLDER if _DEBIAN_FOLDER.is_dir() else _download(_cache())
    folder = Path(str(folder)).expanduser()
    return FashionMnist(*_read_split(folder, "train"), *_read_split(folder, "t10k"))


def _cache() -> Path:
    return platformdirs.user_cache_path("torch_localmo") / "fashion-mnist"


def _download(folder: Path) -> Path:
    for name, checksum in SHA256.items():
        if (folder / name).exists():
            continue
        try:
            content = _fetch(f"{SOURCE}/{name}", name)
            if hashlib.sha256(gzip.decompress(content)).hexdigest() != checksum:
                raise OSError(f"{name} came with a wrong checksum")
            with write_atomically(folder / name) as file:
                file.write(content)
        except (OSError, EOFError, zlib.error, http.client.HTTPException) as error:
            raise InputError(
                f"Cannot download Fashion-MNIST ({error}). Copy {', '.join(SHA256)} from {SOURCE} into a "
                "folder and set experiment.fashion_mnist to it, or install Debian's dataset-fashion-mnist."
            ) from None
    return folder


def _fetch(url: str, name: str) -> bytes:
    with urllib.request.urlopen(url, timeout=20) as response:
        size = int(response.headers.get("Content-Length", 0)) or None
        with tqdm.wrapattr(response, "read", total=size, desc=name) as stream:
            return b"".join(iter(lambda: stream.read(1 << 16), b""))


def _read_split(folder: Path, split: str) -> tuple[Tensor, Tensor]:
    images = _read_idx(folder, f"{split}-images-idx3-ubyte")
    labels = _read_idx(folder, f"{split}-labels-idx1-ubyte")
    if labels.ndim != 1 or images.shape != (len(labels), 28, 28) or not len(labels) or labels.max() > 9:
        raise InputError(
            f"The {split} files in {folder} must hold 28 × 28 images and a label from 0 to 9 for each. "
            f"Their shapes are {tuple(images.shape)} and {tuple(labels.shape)}."
        )
    return images.unsqueeze(1) / 255, labels.long()


def _read_idx(folder: Path, name: str) -> Tensor:
    path = next((path for path in (folder / f"{name}.gz", folder / name) if path.is_file()), None)
    if path is None:
        raise InputError(
            f"{folder} lacks {name}.gz. Set experiment.fashion_mnist to the folder that holds it."
        )
    try:
        content = path.read_bytes()
        # A browser may unpack a download and keep its name.
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        shape = np.frombuffer(content, ">u4", count=content[3], offset=4)
        values = np.frombuffer(content, np.uint8, offset=4 + 4 * len(shape)).reshape(shape)
    except (OSError, EOFError, IndexError, ValueError, zlib.error):
        raise InputError(f"{path} is not an IDX file, or is damaged. Delete it and get it again.") from None
    return torch.from_numpy(values.copy())
