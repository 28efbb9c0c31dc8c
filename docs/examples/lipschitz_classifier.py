"""From an ordinary CNN to a plot of its certified accuracy.

The images are the 8 × 8 handwritten digits that ship with scikit-learn, with pixels in [0, 1].
Give one or more radii to compare: python lipschitz_classifier.py 1 2 4
"""

import sys

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_localmo import (
    LocalLMO,
    MaxMin,
    OperatorBall,
    certified_radius,
    lipschitz_bound,
    margin_loss,
    param_groups,
)


class Net(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first = nn.Conv2d(1, 16, 3, padding=1)
        self.second = nn.Conv2d(16, 32, 3, stride=2, padding=1)
        self.head = nn.Linear(32 * 4 * 4, 10)
        self.activation = MaxMin()  # was nn.ReLU()

    def forward(self, x: Tensor) -> Tensor:
        x = self.activation(self.first(x - 0.3))
        x = self.activation(self.second(x))
        return self.head(x.flatten(1))


def train(images: Tensor, labels: Tensor, radius: float, epochs: int) -> nn.Module:
    model = Net()
    optimizer = LocalLMO(param_groups(model, {"@layers": OperatorBall(radius)}))
    for _ in range(epochs):
        for x, y in DataLoader(TensorDataset(images, labels), batch_size=64, shuffle=True):
            optimizer.zero_grad()
            loss = margin_loss(model(x), y)  # was F.cross_entropy
            loss.backward()
            optimizer.step(loss=loss)
    return model.eval()


def main(radius: float, epochs: int = 15, axes=None) -> dict[str, float]:
    torch.manual_seed(0)
    pixels, digits = load_digits(return_X_y=True)
    images, labels = torch.tensor(pixels).float().view(-1, 1, 8, 8) / 16, torch.tensor(digits)
    test = torch.arange(len(images)) % 4 == 0
    model = train(images[~test], labels[~test], radius, epochs)

    radii = certified_radius(model, images[test], labels[test])
    if axes is not None:
        sizes = torch.linspace(0, 1, 101)
        axes.plot(sizes, (radii > sizes[:, None]).float().mean(1), label=f"OperatorBall({radius:g})")
    return {
        "Lipschitz bound": lipschitz_bound(model),
        "accuracy": float((radii > 0).float().mean()),
        "certified accuracy": float((radii > 0.25).float().mean()),
    }


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for radius in map(float, sys.argv[1:] or [1]):
        results = main(radius, axes=axes)
        print(f"radius {radius:g}:", ", ".join(f"{name} {value:.3f}" for name, value in results.items()))
    axes.set(xlabel="Radius of the ℓ2 perturbation", ylabel="Certified accuracy", xlim=(0, 1), ylim=(0, 1))
    axes.legend(frameon=False)
    figure.savefig("certified_accuracy.png")
