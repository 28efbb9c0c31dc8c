"""What a spectral ball costs a small vision transformer on Fashion-MNIST. Needs the extra `experiments`."""

import warnings

import torch
from torch.nn.functional import cross_entropy

from torch_localmo import LocalLMO, SpectralBall, param_groups
from torch_localmo.experiments.benchmark.networks import VisionTransformer
from torch_localmo.experiments.fashion_mnist import load_fashion_mnist


def accuracy(data, use_adam, radius, steps=600):
    images, labels, test_images, test_labels = data
    torch.manual_seed(0)
    model, ball = VisionTransformer(), radius and SpectralBall(radius)
    groups = param_groups(model, {"positions": None, "@layers": ball})
    if use_adam:
        optimizer = torch.optim.AdamW(groups)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, steps + 1)
    else:
        optimizer = LocalLMO(groups, average=True)
    for rows in torch.randint(len(images), (steps, 32)):
        optimizer.zero_grad()
        loss = cross_entropy(model(images[rows]), labels[rows])
        loss.backward()
        optimizer.step(lambda loss=loss: loss)
        if use_adam:
            schedule.step()
            for weight in groups[1]["params"] if ball else ():
                weight.data.copy_(ball.project(weight.data))
    if not use_adam:
        optimizer.eval()
    with torch.no_grad():
        return (model(test_images).argmax(1) == test_labels).float().mean().item()


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Projecting on")
    data = load_fashion_mnist(None)
    print("Radius  AdamW  LocalLMO")
    for radius in (None, 0.5, 1.0, 4.0):
        print(
            f"{radius!s:7} {accuracy(data, True, radius):.3f}  {accuracy(data, False, radius):.3f}",
            flush=True,
        )
