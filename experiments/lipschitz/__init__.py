"""`experiment=lipschitz`: certified accuracy on Fashion-MNIST, against libraries of 1-Lipschitz layers."""
