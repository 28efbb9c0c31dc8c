"""Models with a `forward` of their own."""

from torch import nn


class Written(nn.Module):
    """Its forward pass is `function(self, x)`, and its parts are named by keyword."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            self.add_module(name, part) if isinstance(part, nn.Module) else self.register_buffer(name, part)

    def forward(self, x):
        return self.function(self, x)


def normed(inputs, outputs, size, stride=1, groups=1):
    norm = nn.BatchNorm2d(outputs)
    nn.init.uniform_(norm.weight, 0.5, 2)
    return nn.Sequential(nn.Conv2d(inputs, outputs, size, stride, size // 2, groups=groups, bias=False), norm)


class BasicBlock(nn.Module):
    """As in ResNet."""

    def __init__(self, inputs, outputs, stride):
        super().__init__()
        self.first, self.second = normed(inputs, outputs, 3, stride), normed(outputs, outputs, 3)
        self.relu = nn.ReLU(inplace=True)
        self.downsample = normed(inputs, outputs, 1, stride) if (inputs, stride) != (outputs, 1) else None

    def forward(self, x):
        identity = x
        out = self.second(self.relu(self.first(x)))
        if self.downsample is not None:
            identity = self.downsample(x)
        out += identity
        return self.relu(out)


class InvertedResidual(nn.Module):
    """As in MobileNetV2."""

    def __init__(self, channels):
        super().__init__()
        wide = 2 * channels
        self.conv = nn.Sequential(
            *(normed(channels, wide, 1), nn.ReLU6(inplace=True)),
            *(normed(wide, wide, 3, groups=wide), nn.ReLU6(inplace=True)),
            normed(wide, channels, 1),
        )

    def forward(self, x):
        return x + self.conv(x)
