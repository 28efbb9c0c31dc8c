import gzip
import hashlib
import socket
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
import torch
from idx_files import idx, write_images

from torch_localmo.experiments import fashion_mnist
from torch_localmo.experiments.errors import InputError
from torch_localmo.experiments.fashion_mnist import load_fashion_mnist

LABELS = "t10k-labels-idx1-ubyte.gz"


@pytest.fixture
def files(tmp_path):
    write_images(tmp_path / "files")
    return tmp_path / "files"


@pytest.fixture
def cache(files, tmp_path, monkeypatch):
    """An empty cache, for a download that comes from a server of `files` on the loopback interface."""
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=files))
    threading.Thread(target=server.serve_forever, args=(0.01,)).start()
    sums = {
        file.name: hashlib.sha256(gzip.decompress(file.read_bytes())).hexdigest() for file in files.iterdir()
    }
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(fashion_mnist, "SOURCE", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setattr(fashion_mnist, "SHA256", sums)
    monkeypatch.setattr(fashion_mnist, "_DEBIAN_FOLDER", tmp_path / "absent")
    monkeypatch.setattr(fashion_mnist, "_cache", lambda: tmp_path / "cache")
    yield tmp_path / "cache"
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize(("unpack", "suffix"), [(False, ".gz"), (True, ""), (True, ".gz")])
def test_a_folder_is_read_packed_or_unpacked(tmp_path, unpack, suffix):
    arrays = write_images(tmp_path)
    for file in list(tmp_path.iterdir()) if unpack else []:
        file.write_bytes(gzip.decompress(file.read_bytes()))
        file.rename(file.with_suffix(suffix))
    data = load_fashion_mnist(str(tmp_path))
    assert (data.train_images.shape, data.test_labels.dtype) == ((120, 1, 28, 28), torch.int64)
    for read, written in zip(data, arrays, strict=True):
        assert torch.equal(read, written[:, None] / 255 if written.ndim == 3 else written.long())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda file: file.unlink(), f"lacks {LABELS}"),
        (lambda file: file.write_bytes(b""), "damaged"),
        (lambda file: file.write_bytes(file.read_bytes()[:-9]), "damaged"),
        (lambda file: file.write_text("<html>Not found</html>" * 30), "damaged"),
        (lambda file: file.write_bytes(idx(torch.zeros(39).byte())), "a label from 0 to 9 for each"),
        (lambda file: file.write_bytes(idx(torch.arange(40).byte())), "a label from 0 to 9 for each"),
    ],
)
def test_a_bad_file_is_named(files, spoil, message):
    spoil(files / LABELS)
    with pytest.raises(InputError, match=message):
        load_fashion_mnist(files)


def test_a_download_shows_progress_and_happens_once(files, cache, capsys):
    expected = load_fashion_mnist(files)
    assert all(map(torch.equal, load_fashion_mnist(), expected))
    assert f"{LABELS}: 100%" in capsys.readouterr().err
    for file in files.iterdir():
        file.unlink()
    assert all(map(torch.equal, load_fashion_mnist(), expected))


@pytest.mark.parametrize(
    ("content", "message"),
    [(gzip.compress(b"other", mtime=0), "wrong checksum"), (b"<html>", "gzip"), (None, "404")],
)
def test_a_bad_download_is_dropped_and_the_next_try_mends_it(files, cache, content, message):
    good = (files / LABELS).read_bytes()
    (files / LABELS).unlink()
    if content is not None:
        (files / LABELS).write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_fashion_mnist()
    assert not list(cache.glob(f"{LABELS}*"))
    (files / LABELS).write_bytes(good)
    assert len(load_fashion_mnist().test_labels) == 40


def test_with_no_network_the_message_says_how_to_get_the_files(cache, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setattr(fashion_mnist, "SOURCE", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        with pytest.raises(InputError, match=r"Copy .*ubyte\.gz from http.* set experiment\.fashion_mnist"):
            load_fashion_mnist()
