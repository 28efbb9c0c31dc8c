"""DP-SGD under Opacus, on two classes that a plane separates."""

import torch
from opacus import PrivacyEngine
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from torch_localmo import LocalLMO


def rows(count):
    inputs = torch.randn(count, 8)
    return inputs, (inputs.sum(1) > 0).long()


def trained(build, seed, epochs=10, reported=lambda loss: loss):
    """The model and its optimizer. A LocalLMO is handed `reported(loss)`, which has no noise."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, 2))
    original = build(model.parameters())
    private, optimizer, loader = PrivacyEngine(accountant="rdp").make_private(
        module=model,
        optimizer=original,
        data_loader=DataLoader(TensorDataset(*rows(1024)), batch_size=64),
        noise_multiplier=1.0,
        max_grad_norm=1.0,
    )
    for _ in range(epochs):
        for inputs, labels in loader:
            optimizer.zero_grad()
            loss = cross_entropy(private(inputs), labels)
            loss.backward()
            if isinstance(original, LocalLMO):
                original.record_loss(reported(loss))
            optimizer.step()
    return model, original


def score(cls, seed, **options):
    """The accuracy on new rows."""
    model, _ = trained(lambda params: cls(params, **options), seed)
    inputs, labels = rows(4000)
    return (model.eval()(inputs).argmax(1) == labels).float().mean().item()
